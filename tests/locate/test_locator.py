import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrqd.locate.locator import Locator
from sdrqd.site import make_site
from tools.location import LAYOUTS, SQUARE, site_of, synthetic_trials

FIVE = [*SQUARE, (5, -10)]


def locate(site, sensors, emitter, positions=None):
    """With no shadowing and no noise."""
    snr = 1e4 / np.maximum(np.linalg.norm(np.subtract(sensors, emitter), axis=1), 1) ** 2
    return Locator(site, site.clusters["main"]).locate(snr, 0.01 * (1 + snr), np.zeros(len(snr)), positions)


@pytest.mark.parametrize("emitter", [(24, 18), (-49, 48), (0, 0), (130, -40)])
def test_exact_levels_give_the_place(emitter):
    found = locate(site_of(FIVE, shadowing_db=0), FIVE, emitter)
    assert math.dist((found.x, found.y), emitter) < min(found.radius_90, 1 + 0.1 * math.hypot(*emitter))
    assert found.latitude is None


def test_of_two_mirror_images_the_one_inside_the_array_is_given():
    found = locate(site_of(SQUARE), SQUARE, (24, 18))
    assert math.dist((found.x, found.y), (24, 18)) < 5


def test_the_radius_spans_both_sides_of_a_line_of_sensors():
    line = LAYOUTS["4 in a line"][0]
    found = locate(site_of(line, shadowing_db=1), line, (10, 30))
    assert all(math.dist((found.x, found.y), (10, y)) < found.radius_90 for y in (30, -30))


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if "2 to 4" not in name])
def test_the_radius_holds_under_shadowing(layout):
    errors, radii, _ = synthetic_trials(*LAYOUTS[layout], trials=150)
    assert np.mean(errors <= radii) >= (0.72 if "out" in layout else 0.88)
    assert np.median(radii) < 2 * (LAYOUTS[layout][2] + 10)


def test_the_radius_is_right_for_emitters_drawn_from_the_prior():
    rng, site = np.random.default_rng(0), site_of(FIVE, exponent=3, shadowing_db=4)
    locator, inside = Locator(site, site.clusters["main"]), []
    for outside, share, turn in rng.random((500, 3)):
        place = math.hypot(50, 50) * max(share, 0.01) ** (-0.5 if outside < 0.4 else 0.5) * np.exp(2j * np.pi * turn)
        snr = 10 ** (rng.normal(110 - 30 * np.log10(np.abs(np.array(FIVE) @ (1, 1j) - place)), 4) / 10)
        found = locator.locate(snr, 0.01 * snr, np.zeros(5))
        inside.append(abs(found.x + 1j * found.y - place) <= found.radius_90)
    assert np.mean(inside) == pytest.approx(0.9, abs=0.04)


def test_a_sensor_that_hears_nothing_pushes_the_place_away():
    site = site_of(FIVE, shadowing_db=3)
    locator, errors = Locator(site, site.clusters["main"]), np.full(5, 0.02)
    absent, deaf = (locator.locate(np.array([1, 1, rest, rest, rest]), errors, np.zeros(5)) for rest in (np.nan, -0.01))
    assert deaf.y < min(absent.y, -50)


@pytest.mark.parametrize(
    ("places", "snr", "propagation"),
    [
        ([[0, 0]], [5], {}),
        ([None, None, None], [5, 2, 1], {}),
        ([[3, 3], [3, 3], [3.1, 3]], [5, 2, 1], {}),
        ([[0, 0], [9, 0], None], [5, np.nan, 1], {}),
        ([[0, 0], [9, 0], [0, 9]], [5, 2, 1], {"exponent": 0}),
    ],
)
def test_none_where_the_geometry_cannot_tell(places, snr, propagation):
    nodes = [{"name": f"n{row}", "position": place} for row, place in enumerate(places)]
    site = make_site({"node": nodes, "propagation": propagation})
    assert Locator(site, site.clusters["main"]).locate(np.array(snr), *np.full((2, len(snr)), 0.1)) is None


def test_moving_sensors_count_where_they_are_now():
    moved = np.add(FIVE, (5000.0, -800))
    found = locate(site_of(FIVE), moved, (5020, -790), moved)
    assert math.dist((found.x, found.y), (5020, -790)) < 5


def test_a_site_in_degrees_gets_degrees():
    corners = [(60, 25), (60.001, 25), (60, 25.002), (60.001, 25.002), (60.0004, 25.001)]
    site = make_site({"node": [{"name": f"n{n}", "latitude": a, "longitude": o} for n, (a, o) in enumerate(corners)]})
    sensors = [sensor.position for sensor in site.clusters["main"].sensors]
    found = locate(site, sensors, site.plane.to_xy(60.0007, 25.0005))
    assert (found.latitude, found.longitude) == pytest.approx((60.0007, 25.0005), abs=1e-4)


def test_many_sensors():
    grid = np.random.default_rng(0).uniform(0, 1000, (200, 2))
    found = locate(site_of(grid), grid, (812, 133))
    assert math.dist((found.x, found.y), (812, 133)) < min(10, found.radius_90)


ANY = st.lists(st.floats(width=32), min_size=5, max_size=5).map(np.array)


@pytest.mark.filterwarnings("error")
@given(ANY, ANY, ANY, st.sampled_from([0, 6, 30]))
def test_any_input_gives_finite_numbers_or_none(snr, errors, floors, shadowing_db):
    site = site_of(FIVE, shadowing_db=shadowing_db)
    found = Locator(site, site.clusters["main"]).locate(snr, errors, floors)
    assert found is None or math.isfinite(found.x + found.y + found.radius_90)
