"""The posterior over places, on cells that are split wherever it is dense."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrqd.common.arrays import Float32, Float64

# Cells are square in (u, v), where a place is sinh(u), sinh(v) radii from the centre: small inside, large far out.
_REACH = 3.0  # ten radii
_CELLS_ACROSS = 27
_ROUNDS, _SPLITS_PER_ROUND = 3, 40
_CHILDREN = np.mgrid[-1:2, -1:2].reshape(2, 1, 9)
_FIRST_CELLS = (np.mgrid[:_CELLS_ACROSS, :_CELLS_ACROSS].reshape(2, -1) + 0.5) * (2 * _REACH / _CELLS_ACROSS) - _REACH


@dataclass(frozen=True)
class Region:
    """Where emitters are expected: anywhere in a disc, and as often outside it, thinning as distance^-4."""

    centre: Float64
    radius: float

    @classmethod
    def around(cls, places: Float64, min_radius: float) -> Self:
        centre = (places.min(axis=0) + places.max(axis=0)) / 2
        return cls(centre, max(float(np.hypot(*(places - centre).T).max()), min_radius))

    def density(self, offsets: Float32) -> Float32:
        """Per square metre, at [2, place] offsets from the centre."""
        outside = np.maximum((offsets[0] ** 2 + offsets[1] ** 2) / self.radius**2, 1)
        density: Float32 = 1 / (2 * np.pi * self.radius**2 * outside**2)
        return density


@dataclass(frozen=True)
class Posterior:
    places: Float64  # [2, cell]
    sizes: Float32  # of each cell, in metres
    log_prior: Float32  # of each cell's mass
    log_likelihood: Float32

    def masses(self, trust: float) -> Float64:
        """`trust` below 1 discounts the likelihood, for sensors whose errors are not independent."""
        score = (self.log_prior + trust * self.log_likelihood).astype(np.float64)
        masses: Float64 = np.exp(np.maximum(score - score.max(), -60))
        return masses / float(masses.sum())

    def centre(self, trust: float) -> Float64:
        """The place with the least expected error: the geometric median, by Weiszfeld's iteration."""
        masses = self.masses(trust)
        likely = np.flatnonzero(masses > 1e-4 * masses.max())
        places, masses, blur = self.places[:, likely], masses[likely], (self.sizes[likely] / 2) ** 2
        point: Float64 = places @ masses / masses.sum()
        for _ in range(8):
            weights = masses / np.sqrt(((places - point[:, None]) ** 2).sum(axis=0) + blur)
            point = places @ weights / weights.sum()
        return point

    def radius_90(self, point: Float64, trust: float) -> float:
        distances = np.sqrt(((self.places - point[:, None]) ** 2).sum(axis=0) + self.sizes**2 / 6)
        order = distances.argsort()
        return float(np.interp(0.9, self.masses(trust)[order].cumsum(), distances[order]))


def search(region: Region, score: Callable[[Float32], tuple[Float32, Float32]], trust: float) -> Posterior:
    """`score` takes [2, place] offsets from the region's centre, and gives the prior density and log-likelihood."""

    def evaluate(cells: Float64, widths: Float64) -> Float32:
        warped = cells.astype(np.float32)
        offsets, stretch = region.radius * np.sinh(warped), region.radius * np.cosh(warped)
        areas = stretch[0] * stretch[1] * widths**2
        density, log_likelihood = score(offsets)
        return np.vstack([warped, widths, np.sqrt(areas), np.log(density * areas), log_likelihood], dtype=np.float32)

    table = evaluate(_FIRST_CELLS, np.full(_CELLS_ACROSS**2, 2 * _REACH / _CELLS_ACROSS))
    for _ in range(_ROUNDS):
        order = np.argpartition(-(table[4] + trust * table[5]), _SPLITS_PER_ROUND)
        parents = table[:, order[:_SPLITS_PER_ROUND], None]
        widths = parents[2] / 3
        children = evaluate((parents[:2] + _CHILDREN * widths).reshape(2, -1), widths.repeat(9))
        table = np.hstack([table.take(order[_SPLITS_PER_ROUND:], axis=1), children])
    return Posterior(region.centre[:, None] + region.radius * np.sinh(table[:2]), table[3], table[4], table[5])
