"""A synthetic town: eight sensors with unequal gains and floors, and shadowing that is partly smooth."""

import numpy as np

SENSORS = np.array([(0, 0), (500, -50), (1000, 0), (950, 500), (1000, 1000), (450, 900), (0, 1000), (400, 450)], float)
NAMES = ["north", "Süd", "東", "n3", "n4", "n5", "n6", "n7"]
EXPONENT = 3.2
GAIN_DB = np.array([0, 5, -6, 3, -2, 7, -4, 1.0])
FLOOR_DB = np.array([-92, -88, -97, -90, -95, -86, -96, -91.0])


def levels(places, seed, power_db=0.0, scatter_db=3.0):
    waves = np.random.default_rng(0)
    directions, phases = waves.normal(0, 1 / 150, (8, 30, 2)), waves.uniform(0, 2 * np.pi, (8, 30))
    smooth = 5 * np.cos(np.einsum("swk,pk->psw", directions, places) + phases).sum(axis=2) / np.sqrt(15)
    rng = np.random.default_rng(seed)
    distances = np.maximum(np.linalg.norm(places[:, None] - SENSORS, axis=2), 1)
    signal = rng.normal(power_db + GAIN_DB - 10 * EXPONENT * np.log10(distances) + smooth, scatter_db)
    return rng.normal(10 * np.log10(10 ** (signal / 10) + 10 ** (FLOOR_DB / 10)), 0.5).round(2)


def places(count, seed):
    return np.random.default_rng(seed).uniform(0, 1000, (count, 2)).round(1)


def site_text(more=""):
    nodes = zip(NAMES, SENSORS.tolist(), strict=True)
    return more + "".join(f'[[node]]\nname = "{name}"\nposition = {place}\n' for name, place in nodes)


def table_text(names, values):
    rows = (",".join("" if np.isnan(value) else str(value) for value in row) for row in values)
    return "\n".join([",".join(names), *rows]) + "\n"


def survey_text(count, **scene):
    where = places(count, 1)
    return table_text(["x", "y", *NAMES], np.hstack([where, levels(where, 2, **scene)]))
