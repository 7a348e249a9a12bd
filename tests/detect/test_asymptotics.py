import math

import numpy as np
import pytest
from scipy import integrate, stats

from sdrqd.detect.asymptotics import delay_lower_bound, delay_slope, dense_information, q_phi, sensor_information


@pytest.mark.parametrize(("snr", "shape"), [(1.0, 0.5), (0.05, 64), (30.0, 2)])
def test_information_is_the_divergence_between_the_two_gamma_laws(snr, shape):
    noise, signal = stats.gamma(shape, scale=1 / shape), stats.gamma(shape, scale=(1 + snr) / shape)
    divergence = signal.expect(lambda e: signal.logpdf(e) - noise.logpdf(e), ub=signal.isf(1e-14))
    assert sensor_information(snr, shape) == pytest.approx(divergence, rel=1e-6)


def test_information_keeps_its_digits_at_a_tiny_snr():
    assert sensor_information(1e-12) == pytest.approx(0.25e-24, rel=1e-9, abs=0)


@pytest.mark.parametrize(("phi", "radius"), [(1.0, 10.0), (2.0, 1.5), (1000.0, 30.0)])
def test_q_phi_is_the_closed_form_that_the_paper_prints(phi, radius):
    printed = (phi + phi * math.log(phi + 1) - (phi + radius**2) * math.log(1 + phi / radius**2)) / (2 * radius**2)
    assert q_phi(phi, radius) == pytest.approx(printed, rel=1e-10)
    assert q_phi(phi, radius, exponent=2 + 1e-9) == pytest.approx(printed, rel=1e-7)


@pytest.mark.parametrize("exponent", [0.0, 1.0, 2.0, 3.5])
@pytest.mark.parametrize("radius", [0.5, 7.0])
def test_q_phi_is_the_mean_over_the_disk(exponent, radius):
    def ring(d):
        snr = 3 / max(1, d) ** exponent
        return 2 * d / radius**2 * 4 * (snr - math.log1p(snr))

    mean = integrate.quad(ring, 0, radius, points=[min(1, radius)])[0]
    assert q_phi(3, radius, exponent, shape=4) == pytest.approx(mean, rel=1e-7)


@pytest.mark.parametrize("exponent", [1.5, 2.0, 4.0])
def test_a_growing_disk_reaches_the_dense_limit(exponent):
    density, radius = 0.3, 1e6
    sensors = density * math.pi * radius**2
    assert sensors * q_phi(2, radius, exponent) == pytest.approx(dense_information(2, density, exponent), rel=1e-5)


def test_the_dense_limit_diverges_without_enough_path_loss():
    assert dense_information(2, 1, exponent=1) == math.inf


def test_the_bound_averages_delays_over_origins_not_information():
    assert delay_slope([1, 3], 1e-12) == pytest.approx(2 / 3)
    assert delay_lower_bound(math.exp(-6), [0], 0.5) == pytest.approx(6 / math.log(2))


@pytest.mark.parametrize(
    "call",
    [
        lambda: sensor_information(-3),
        lambda: sensor_information(np.nan),
        lambda: q_phi(1, 0),
        lambda: q_phi(1, 5, exponent=-2),
        lambda: dense_information(1, 0),
        lambda: delay_slope([], 0.1),
        lambda: delay_lower_bound(1, [1], 0.1),
    ],
)
def test_impossible_arguments_are_refused(call):
    with pytest.raises(ValueError, match=r"must|needs"):
        call()
