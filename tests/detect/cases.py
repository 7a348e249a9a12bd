"""Random models and data, and the tolerance that the kernels are held to."""

from dataclasses import dataclass

import numpy as np

from sdrqd import Detector, Model
from sdrqd.detect import reference


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-3, equal_nan=False)


@dataclass
class Case:
    model: Model
    sensors: np.ndarray
    energy: np.ndarray
    positions: np.ndarray | None = None

    def detector(self, alpha=0.01):
        return Detector(self.model, self.sensors, alpha)

    def expected(self):
        return reference.log_odds(self.model, self.sensors, self.energy, self.positions)

    def blocks(self, cuts):
        """The arguments of one call for each block. Cuts may repeat, which makes empty blocks."""
        for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
            yield self.energy[start:stop], None if self.positions is None else self.positions[start:stop]

    def log_odds(self, cuts=()):
        detector = self.detector()
        return np.concatenate([detector.log_odds(*block) for block in self.blocks(cuts)])


def random_case(seed, slots=150, **fixed):
    """Noise, then a rise, then noise again. Sizes fall on both sides of the kernels' tiles, groups and batches."""
    rng = np.random.default_rng(seed)
    settings = {
        "origins": rng.uniform(0, 10, (rng.choice([1, 3, 8, 17, 35]), 2)),
        "snr": 10 ** rng.uniform(-2, 2, rng.integers(1, 4)),
        "reference_distance": rng.uniform(0.5, 5),
        "exponent": rng.choice([0, 1.3, 2, 3.5]),
        "shape": rng.choice([0.5, 3, 64, 4096]),
        "rho": rng.choice([1e-12, 1e-4, 0.05, 0.9]),
        "rho1": rng.choice([1, 1, 0.9, 0.1]),
        "p_never": rng.choice([0, 0, 0.3, 0.999]),
        "radius_step": rng.uniform(0.3, 4),
        "max_radius": rng.choice([1, 2, 5, 12]),
    }
    model, count = Model(**settings | fixed), rng.choice([1, 2, 7, 8, 13])
    energy = rng.gamma(model.shape, 1 / model.shape, (slots, count))
    start, stop = sorted(rng.integers(0, slots, 2))
    energy[start:stop] *= 1 + rng.choice(model.powers) * rng.random(count)
    if rng.random() < 0.5:
        energy[rng.random(energy.shape) < rng.choice([0.005, 0.4])] = np.nan
        energy[rng.integers(0, slots, 3)] = np.nan
    positions = rng.uniform(0, 10, (slots, count, 2)) if rng.random() < 0.3 else None
    return Case(
        model,
        rng.uniform(0, 10, (count, 2)),
        energy.astype(rng.choice(["f4", "f8"]), rng.choice(["C", "F"])),
        positions,
    )
