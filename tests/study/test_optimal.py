from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sdrqd import Detector, Model
from sdrqd.detect.prior import threshold_for
from sdrqd.study.optimal import OptimalRule
from sdrqd.study.risk import COST, MODELS, risk_gap

ONE_STATE = Model([[0, 0]], 1.0, rho=0.05, shape=1, exponent=0)


@pytest.fixture(scope="module")
def two_radii():
    model, sensors = MODELS["two radii"]
    model = replace(model, rho=0.05)
    return model, sensors, OptimalRule(model, sensors, COST)


def shiryaev(rho, cost):
    """The textbook solution for exponential samples whose mean doubles: value iteration on p = P(t <= n)."""
    p, quantiles = np.linspace(0, 1, 801), (np.arange(1500) + 0.5) / 1500
    ahead = (p + (1 - p) * rho)[:, None]

    def updated(mean):
        ratio = np.exp(stats.expon.ppf(quantiles, scale=mean) / 2) / 2
        return ahead * ratio / (ahead * ratio + 1 - ahead)

    after_noise, after_signal, value = updated(1), updated(2), 1 - p
    for _ in range(120):
        mean = (1 - ahead) * np.interp(after_noise, p, value) + ahead * np.interp(after_signal, p, value)
        going_on = cost * p + mean.mean(axis=1)
        value = np.minimum(1 - p, going_on)
    return going_on[0], 1 - p[np.argmax(going_on >= 1 - p)]


def test_one_state_gives_shiryaevs_rule():
    risk, alpha = shiryaev(rho=0.05, cost=0.03)
    rule = OptimalRule(ONE_STATE, [[0, 0]], 0.03)
    assert rule.performance.risk == pytest.approx(risk, rel=2e-3)
    assert rule.best_alpha() == pytest.approx(alpha, rel=0.02)
    assert rule.threshold_rule(rule.best_alpha()).risk == pytest.approx(rule.performance.risk, rel=1e-5)
    odds = (1 - alpha) / alpha * np.array([0, 0.5, 0.95, 1.05, 2, 1000])
    assert rule.stops(odds[:, None]).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("rho", [0.05, 1e-6])
def test_exponential_samples_give_the_exact_false_alarm_probability(rho):
    # The overshoot is exponential, so PFA = 1 / (1 + (1 + snr) * (1 - alpha) / alpha).
    rule = OptimalRule(replace(ONE_STATE, rho=rho), [[0, 0]], 0.01)
    assert rule.threshold_rule(0.1).pfa == pytest.approx(1 / 19, rel=5e-3)


def test_the_grid_agrees_with_the_detector_on_simulated_events(two_radii):
    model, sensors, rule = two_radii
    rng, delays = np.random.default_rng(3), []
    for _ in range(3000):
        onset = rng.geometric(model.rho) - 1
        energy = rng.standard_normal((onset + 150, len(sensors))) ** 2
        energy[onset:, 0] *= 2
        energy[onset + rng.geometric(model.rho1) :, 1:] *= 2
        delays.append(Detector(model, sensors, alpha=0.2).update(energy).slot - onset)
    predicted = rule.threshold_rule(0.2)
    assert np.mean(np.maximum(delays, 0)) == pytest.approx(predicted.add, rel=0.05)
    assert np.mean(np.less(delays, 0)) == pytest.approx(predicted.pfa, abs=0.02)


def test_with_two_radii_the_optimal_rule_beats_every_threshold(two_radii):
    *_, rule = two_radii
    alpha = rule.best_alpha()
    assert 1.001 < rule.threshold_rule(alpha).risk / rule.performance.risk < 1.05
    # While only the near sensor is lit, waiting teaches little, so the rule stops at lower odds.
    odds = np.exp(threshold_for(alpha))
    assert rule.stops([[odds, 0], [0, odds]]).tolist() == [True, False]


def test_the_gap_closes_as_events_get_rare():
    assert 0 < risk_gap("two radii", 1e-5).gap < risk_gap("two radii", 1e-2).gap / 2


@pytest.mark.parametrize(("change", "word"), [({"max_radius": 5}, "states"), ({"p_never": 0.5}, "p_never")])
def test_models_past_the_grid_are_refused(change, word):
    with pytest.raises(ValueError, match=word):
        OptimalRule(replace(ONE_STATE, **change), [[0, 0]], 0.01)
