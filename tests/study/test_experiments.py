import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from sdrqd.study import trials
from sdrqd.study.episode import HORIZON, Episode, stops
from sdrqd.study.experiments import EXPERIMENTS, radio_setting
from sdrqd.study.montecarlo import MonteCarlo, estimate
from sdrqd.study.results import run_panels
from sdrqd.study.setting import Setting, procedure_model
from sdrqd.study.slope import measure_slopes
from sdrqd.study.trials import Case, run_batch

# Mean delays at alpha = 0.1 and 0.01 from an independent implementation, good to about 0.1 slot.
REFERENCE = {
    "rp-10": (8.2, 9.6),
    "rp-50": (7.4, 8.8),
    "rp-100": (7.3, 8.7),
    "rp-mismatched": (9.8, 11.1),
    "oracle": (5.4, 6.9),
    "instant": (15.1, 16.6),
}


def monte_carlo(runs):
    return MonteCarlo(ThreadPoolExecutor(1), runs)


def assert_agree(first, second):
    (one, one_error), (other, other_error) = estimate(first), estimate(second)
    assert abs(one - other) < 3.5 * math.hypot(one_error, other_error)


def test_the_gaussian_experiment_keeps_alpha_and_meets_the_reference_delays():
    results = list(run_panels("gaussian", EXPERIMENTS["gaussian"].panels[:1], monte_carlo(400)))
    assert len(results) == 24
    for result in results:
        assert result.pfa <= result.alpha + 2 * result.pfa_se
        if result.alpha in (0.1, 0.01):
            assert result.add == pytest.approx(REFERENCE[result.procedure][result.alpha == 0.01], abs=4 * result.add_se)


def test_at_20_mhz_the_wavefront_is_worth_more_than_knowing_the_origin():
    case = Case(radio_setting(20e6), ("oracle", "rp-100", "instant-oracle", "instant"), (0.01,))
    outcomes = run_batch(case, 0, range(6))[..., 0]
    microseconds = outcomes["delay"].mean(axis=0) / 20
    assert np.all(np.diff(microseconds) > 0)
    assert microseconds == pytest.approx([2.10, 2.38, 2.64, 2.79], rel=0.12)
    assert np.all(outcomes["fdr"].mean(axis=0) < 0.01)


@pytest.mark.parametrize(("p_never", "deadline"), [(0.0, 2000), (0.5, 150)])
def test_the_shortcut_agrees_with_brute_force(p_never, deadline):
    # A small, weak network and a loose alpha, so that brute force sees many false alarms.
    setting = replace(radio_setting(1e6, 150e-6), sensors=12, size=1500.0, clusters=5, snr_db=0.0)
    setting = replace(setting, p_never=p_never, deadline=deadline)
    short, brute = (
        run_batch(Case(replace(setting, method=method), ("rp-10",), (0.3,)), 0, range(runs))[:, 0, 0]
        for method, runs in (("shortcut", 200), ("parallel", 500))
    )
    assert 0.1 < brute["fdr"].mean() < 0.3
    for quantity in ("pfa", "fdr", "delay"):
        assert_agree(short[quantity], brute[quantity])


def test_a_longer_burn_in_changes_nothing(monkeypatch):
    case = Case(radio_setting(5e6), ("oracle",), (0.01,))
    usual = run_batch(case, 0, range(30))["delay"].ravel()
    monkeypatch.setattr(trials, "burn_in", lambda setting: 400)
    assert_agree(usual, run_batch(case, 0, range(30))["delay"].ravel())


def test_the_slope_comes_within_a_tenth_of_the_formula():
    last = [slope for slope in measure_slopes(monte_carlo(100)) if slope.alpha == 1e-32]
    assert len(last) == 4
    for slope in last:
        assert slope.slope == pytest.approx(slope.formula, rel=0.1)


def test_a_result_does_not_depend_on_what_else_is_run():
    setting = radio_setting(1e6)
    alone = run_batch(Case(setting, ("oracle",), (0.1,)), 7, range(1, 2))
    among = run_batch(Case(setting, ("rp-10", "oracle"), (0.005, 0.1)), 7, range(2))
    assert alone[0, 0, 0].tolist() == pytest.approx(among[1, 1, 1].tolist(), rel=1e-12)


def test_the_wavefront_reaches_each_sensor_in_its_slot():
    setting = Setting(size=10.0, sensors=3, moving=False, snr_db=200.0, rho=0.1)
    origin, sensors = np.zeros(2), np.array([[0.5, 0], [0, 2.5], [4, 0]])
    episode = Episode(setting, procedure_model("oracle", setting, origin), sensors, origin, 3, np.random.default_rng(0))
    energy = np.concatenate([episode.draw(slots).energy for slots in (2, 2, 1, 5)])
    assert np.argmax(energy > 1e3, axis=0).tolist() == [3, 5, 7]


def test_an_event_that_is_never_detected_ends_at_the_horizon():
    setting = Setting(size=1.0, sensors=1, moving=False, snr_db=-60.0, rho=1e-9)
    model = procedure_model("oracle", setting, np.zeros(2))
    delay, log_odds = stops(
        model, Episode(setting, model, np.ones((1, 2)), np.zeros(2), 9, np.random.default_rng(0)), [0.1]
    )
    assert delay.tolist() == [HORIZON]
    assert np.isnan(log_odds).all()
