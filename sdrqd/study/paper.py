"""The values printed in Halme, Nitzan and Koivunen, "Bayesian Quickest Detection of Propagating Spatial Events"."""

ALPHAS = (0.1, 0.05, 0.01, 0.005)

# Table I holds false-alarm probabilities and Table II false discovery rates, each at ALPHAS.
TABLES = {
    "I": {
        "rp-10": (0.040, 0.020, 0.002, 0.000),
        "rp-50": (0.034, 0.012, 0.002, 0.002),
        "rp-100": (0.036, 0.022, 0.004, 0.002),
        "rp-mismatched": (0.032, 0.016, 0.001, 0.001),
        "oracle": (0.024, 0.016, 0.004, 0.004),
        "instant": (0.008, 0.002, 0.001, 0.001),
    },
    "II": {
        "rp-10": (0.062, 0.036, 0.002, 0.001),
        "oracle": (0.048, 0.020, 0.006, 0.005),
        "instant-oracle": (0.042, 0.024, 0.004, 0.002),
        "instant": (0.062, 0.026, 0.001, 0.001),
    },
}


def printed_value(table: str | None, procedure: str, alpha: float) -> float | None:
    row = TABLES.get(table or "", {}).get(procedure)
    return dict(zip(ALPHAS, row, strict=True)).get(alpha) if row else None
