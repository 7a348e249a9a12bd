"""The figures of docs/location.md: `python -m tools.location [SURVEYS]`.

SURVEYS holds a folder for each day, with site.toml, survey.csv, readings.csv and truth.csv. The synthetic sites
need no data.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sdrqd.locate.locator import Locator
from sdrqd.site import Site, load_site, make_site

SQUARE = [(-50, -50), (50, -50), (50, 50), (-50, 50)]
SCATTERED = [*SQUARE, (5, -10), (-25, 20), (30, 15), (-10, -45)]
RING = [(70 * np.cos(turn), 70 * np.sin(turn)) for turn in np.arange(8) * np.pi / 4]
# Sensors, and the nearest and farthest that emitters lie from the origin, in metres.
LAYOUTS = {
    "8 scattered, emitter inside": (SCATTERED, 0, 70),
    "8 scattered, emitter 1 to 2 radii out": (SCATTERED, 70, 140),
    "8 scattered, emitter 2 to 4 radii out": (SCATTERED, 140, 280),
    "8 in a ring, emitter inside": (RING, 0, 70),
    "8 in a ring, emitter 1 to 2 radii out": (RING, 70, 140),
    "8 in a ring, emitter 2 to 4 radii out": (RING, 140, 280),
    "4 in a square, emitter inside": (SQUARE, 0, 70),
    "4 in a line": ([(-60, 0), (-20, 0), (20, 0), (60, 0)], 0, 90),
    "2 sensors": ([(-50, 0), (50, 0)], 0, 100),
}


def site_of(sensors, **propagation) -> Site:
    nodes = [{"name": f"n{row}", "position": [float(x), float(y)]} for row, (x, y) in enumerate(sensors)]
    return make_site({"node": nodes, "propagation": propagation})


def synthetic_trials(sensors, near, far, trials, shadowing_db=6.0, exponent=3.0):
    """Errors, radii and CPU seconds with no calibration. The strongest sensor hears -5 to 30 dB."""
    rng, sensors = np.random.default_rng(1), np.array(sensors, float)
    site = site_of(sensors, exponent=exponent, shadowing_db=shadowing_db)
    locator, results = Locator(site, site.clusters["main"]), []
    for _ in range(trials):
        place = np.sqrt(rng.uniform(near**2, far**2)) * np.exp(2j * np.pi * rng.random())
        distances = np.maximum(np.abs(sensors @ (1, 1j) - place), 1)
        level_db = rng.normal(-10 * exponent * np.log10(distances), shadowing_db)
        snr = 10 ** ((level_db - level_db.max() + rng.uniform(-5, 30)) / 10)
        error = 0.02 * (1 + snr)
        measured, began = rng.normal(snr, error), time.thread_time()
        found = locator.locate(measured, error, np.zeros(len(snr)))
        results.append((abs(found.x + 1j * found.y - place), found.radius_90, time.thread_time() - began))
    return np.array(results).T


def surveyed_day(folder: Path):
    """Errors and radii from the two commands, which never see truth.csv."""
    command, site = [sys.executable, "-m", "sdrqd"], folder / "site.toml"
    with tempfile.TemporaryDirectory() as scratch:
        calibration = Path(scratch) / "calibration.json"
        survey = ["survey", site, folder / "survey.csv", "--output", calibration]
        subprocess.run([*command, *survey], check=True, stdout=subprocess.DEVNULL)
        locate = ["locate", site, folder / "readings.csv", "--calibration", calibration, "--json"]
        lines = [json.loads(line) for line in subprocess.check_output([*command, *locate]).splitlines()]
    plane = load_site(site).plane
    truth = np.array([plane.to_xy(*row) for row in np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)])
    found = np.array([(line["x"], line["y"], line["radius_90"]) for line in lines])
    return np.hypot(*(found[:, :2] - truth).T), found[:, 2]


def show(label, errors, radii, more=""):
    medians = f"{np.median(errors):.0f} | {np.median(radii):.0f}"
    print(f"| {label} | {len(errors)} | {medians} | {np.mean(errors <= radii):.1%} |{more}")


def main() -> None:
    print("| Case | Emitters | Median error, m | Median radius, m | Inside the radius |")
    for folder in sorted(Path(sys.argv[1]).glob("*/truth.csv")) if sys.argv[1:] else ():
        show(folder.parent.name, *surveyed_day(folder.parent))
    for label, layout in LAYOUTS.items():
        errors, radii, seconds = synthetic_trials(*layout, trials=1000)
        show(label, errors, radii, f" {1e3 * np.median(seconds):.1f} ms of CPU")


if __name__ == "__main__":
    main()
