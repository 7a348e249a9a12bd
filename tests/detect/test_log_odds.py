"""The reference against exact answers, and the kernels against the reference."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdrqd import Detector, Model
from tests.detect.cases import Case, assert_close, random_case

seeds, cuts = st.integers(0, 2**32), st.lists(st.integers(0, 150), max_size=6)


@pytest.fixture(scope="module")
def vectors(data):
    def read(vector):
        positions = vector["positions"] and np.array(vector["positions"])
        case = Case(Model(**vector["model"]), vector["sensors"], np.array(vector["energy"], float), positions)
        return case, vector["log_odds"]

    cases = [read(vector) for vector in json.loads((data / "posterior-vectors.json").read_text()).values()]
    assert len(cases) >= 11
    return cases


def test_reference_matches_the_vectors(vectors):
    for case, exact in vectors:
        np.testing.assert_allclose(case.expected(), exact, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "order"), list(itertools.product(["f4", "f8"], "CF")))
def test_kernels_match_the_vectors_however_they_are_cut(vectors, dtype, order):
    for vector, exact in vectors:
        case, slots = replace(vector, energy=vector.energy.astype(dtype, order)), range(len(exact))
        for cut in [slots, *([slot] for slot in slots)]:
            assert_close(case.log_odds(cut), exact)


def enumerated(model, sensors, energy):
    """Posterior odds of each (hypothesis, onset) after the last slot, summed over every path of the radius."""
    slots, emitters = len(energy), model.emitters()
    odds = np.zeros((len(emitters), slots))
    for (index, (x, y, power)), onset in itertools.product(enumerate(emitters), range(slots)):
        distance = np.hypot(*(sensors - [x, y]).T)
        mean = 1 + power / np.maximum(1, distance / model.reference_distance) ** model.exponent
        ratios = np.exp(model.shape * energy[onset:] * (1 - 1 / mean)) / mean**model.shape
        for grows in itertools.product([0, 1], repeat=slots - onset - 1):
            radius = np.cumsum([1, *grows])[:, None]
            exposed = (distance < radius * model.radius_step) | (radius >= model.max_radius)
            path = np.prod([model.rho1 if grew else 1 - model.rho1 for grew in grows])
            odds[index, onset] += model.rho * (1 - model.rho) ** onset * path * ratios[exposed].prod()
    ever = 1 - model.p_never
    return odds * ever / len(emitters) / (model.p_never + ever * (1 - model.rho) ** slots)


@pytest.mark.parametrize(("rho1", "max_radius", "seed"), list(itertools.product([1, 0.4], [1, 3, 9], range(3))))
def test_log_odds_and_alarm_match_an_enumeration(rho1, max_radius, seed):
    rng = np.random.default_rng(seed)
    law = {"reference_distance": 3, "shape": 2, "radius_step": 3, "max_radius": max_radius}
    model = Model(rng.uniform(0, 9, (3, 2)), [1, 3], rho=0.02, rho1=rho1, p_never=0.3, **law)
    case = Case(model, rng.uniform(0, 9, (6, 2)), rng.gamma(2, 0.5, (8, 6)) * np.linspace(1, 4, 8)[:, None])
    alarm = case.detector(alpha=0.001).update(case.energy)
    odds = enumerated(model, case.sensors, case.energy[: alarm.slot + 1])
    best = odds.sum(axis=1).argmax()
    assert case.expected()[alarm.slot] == pytest.approx(np.log(odds.sum()), rel=1e-9)
    assert alarm.p_no_event == pytest.approx(1 / (1 + odds.sum()), rel=1e-4)
    assert [*alarm.origin, alarm.snr] == model.emitters()[best].tolist()
    assert alarm.onset == round(np.average(range(alarm.slot + 1), weights=odds[best]))


@settings(max_examples=150)
@given(seeds, cuts)
def test_kernels_match_the_reference_on_random_models(seed, cuts):
    case = random_case(seed)
    whole = case.log_odds()
    assert_close(whole, case.expected())
    np.testing.assert_array_equal(case.log_odds(cuts), whole)


@settings(max_examples=150)
@given(seeds, cuts, st.sampled_from([0.5, 0.01, 1e-9, 1e-100]))
def test_update_reports_each_blocks_first_crossing(seed, cuts, alpha):
    case = random_case(seed)
    expected, threshold, detector = case.expected(), np.log((1 - alpha) / alpha), case.detector(alpha)
    for block in case.blocks(cuts):
        first, alarm = detector.slot, detector.update(*block)
        assert detector.slot == first + len(block[0])
        assert np.all(expected[first : alarm.slot if alarm else detector.slot] < threshold + 0.01)
        if alarm:
            assert expected[alarm.slot] > threshold - 0.01
            assert alarm.p_no_event == pytest.approx(np.exp(-np.logaddexp(0, expected[alarm.slot])), 0.01, 1e-300)
            assert 0 <= alarm.onset <= alarm.slot


@pytest.mark.parametrize(("level", "dtype"), [(1e6, "f4"), (3e38, "f4"), (1e200, "f8"), (0, "f4")])
@pytest.mark.parametrize("seed", range(6))
def test_extreme_energies(level, dtype, seed):
    case = random_case(seed)
    case.energy = case.energy.astype(dtype)
    case.energy[70:75] = level
    expected = case.expected()
    assert_close(case.log_odds(), expected)
    detector, (*fed, last) = case.detector(), case.blocks([80, 149])
    for block in fed:
        detector.update(*block)
    assert_close(detector.log_odds(*last), expected[-1:])


@pytest.mark.parametrize("rho1", [1, 0.5])
def test_a_state_far_below_the_largest_comes_back(rho1):
    """One origin leads by a million nats and more, falls back, and the other takes over."""
    model = Model([[0, 0], [100, 0]], 3, rho=1e-12, shape=4096, rho1=rho1, radius_step=30, max_radius=5)
    energy = np.random.default_rng(0).gamma(4096, 1 / 4096, (3000, 2)).astype(np.float32)
    energy[10:20, 0] *= 100
    energy[15:2000, 1] *= 1.9
    case = Case(model, [[0, 0], [100, 0]], energy)
    expected = case.expected()
    assert expected.max() > 1e6
    assert expected[-1] < 0
    assert_close(case.log_odds(), expected)


@pytest.mark.parametrize("snr", [1e-4, 1e-2])
def test_a_long_float32_run_does_not_drift(snr):
    """A weak hypothesis remembers millions of slots, so any bias would add up. One state has a closed form."""
    slots, shape, rho = 5_000_000, 16, 1e-7
    energy = np.random.default_rng(1).standard_gamma(shape, (slots, 1), np.float32) / shape
    steps = shape * (energy[:, 0].astype(float) * snr / (1 + snr) - np.log1p(snr)) - np.log1p(-rho)
    expected = np.log(rho) + np.logaddexp.reduce(np.cumsum(steps[::-1]))
    detector = Detector(Model([[0, 0]], snr, rho=rho, shape=shape), [[0, 0]], alpha=1e-9)
    assert detector.update(energy[:-1]) is None
    assert_close(detector.log_odds(energy[-1:]), [expected])


@pytest.mark.parametrize("p_never", [0, 0.5])
def test_without_samples_the_log_odds_are_the_priors(p_never):
    model = Model([[0, 0], [5, 5]], 2, rho=0.01, rho1=0.5, p_never=p_never, max_radius=4)
    log_to_come = np.log1p(-p_never) + np.arange(1, 100_001) * np.log(0.99)
    log_none_yet = np.logaddexp(np.log(p_never) if p_never else -np.inf, log_to_come)
    log_odds = Detector(model, [[1, 1]]).log_odds(np.full((100_000, 1), np.nan))
    assert_close(log_odds, np.log(-np.expm1(log_none_yet)) - log_none_yet)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("step", [0.1, 0.3, 1, 299.792458])
def test_a_sensor_on_a_shells_edge_waits_for_the_next(step, moving):
    sensors = np.array([[radius * step, 0] for radius in range(30)])
    model = Model([[0, 0]], 1, rho=0.01, exponent=0, radius_step=step, max_radius=40)
    case = Case(model, sensors, np.full((40, 30), 9.0), np.tile(sensors, (40, 1, 1)) if moving else None)
    assert model.exposure(sensors)[1].tolist() == [list(range(1, 31))]
    assert_close(case.log_odds(), case.expected())


def test_hundreds_of_radii():
    for rho1 in (1, 0.7):
        case = random_case(3, 600, origins=[[1, 1], [8, 3]], radius_step=0.02, max_radius=500, rho1=rho1, shape=0.5)
        assert_close(case.log_odds([100]), case.expected())
