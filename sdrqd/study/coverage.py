"""One cluster's view of emitters at given places: how soon it finds them, and how weak they may be."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from sdrqd.common.arrays import Float64
from sdrqd.common.errors import InputError
from sdrqd.common.units import SPEED_OF_LIGHT
from sdrqd.fusion.design import UNKNOWN_SHAPE, derive
from sdrqd.fusion.geometry import derive_patterns, fixed_positions
from sdrqd.sim.scene import band_shares
from sdrqd.site import Cluster, Site
from sdrqd.site.scene import Emitter
from sdrqd.site.track import load_track
from sdrqd.study.forecast import SETTLED_AGE, Burst, Forecaster

RELIABLE = 0.9  # the chance of an alarm from which an emitter counts as detectable
_SEARCH_DB = (-60.0, 20.0)  # at the sensor that hears it best
_SEARCH_STEPS = 9


@dataclass(frozen=True)
class Outlook:
    """By place. The delay is in seconds, given that there is an alarm."""

    chance: Float64
    delay: Float64


class Coverage:
    """Places are [place, 2] in metres. A place or a sensor with no position is at the reference distance."""

    def __init__(self, site: Site, cluster: Cluster) -> None:
        self.design = design = derive(site, cluster)
        if np.any(design.ideal_shape >= UNKNOWN_SHAPE):
            raise InputError(f"a plan needs the sample rate of cluster {cluster.name!r}; set sample_rate in [radio]")
        self.positions = _starting_positions(site, cluster)
        table = design.hypotheses(patterns=derive_patterns(site, cluster, self.positions, design.radii))
        self._at_age = cache(lambda age: Forecaster(design, table, age))
        self.terms = table.snr.size + len(table)

    def distances(self, places: Float64) -> Float64:
        """[place, sensor]."""
        return np.asarray(np.nan_to_num(np.linalg.norm(places[:, None] - self.positions, axis=2)))

    def gains(self, places: Float64) -> Float64:
        law = self.design.site.propagation
        return np.maximum(1, self.distances(places) / law.reference_distance) ** -law.exponent

    def steady(self, emitter: Emitter, places: Float64, snr_db: float | Float64) -> Outlook:
        """For an emitter of this spectrum that stays on, starting with a slot, once the noise is well known."""
        return self._outlook(SETTLED_AGE, Burst(self._spectrum(emitter)), places, snr_db)

    def scheduled(self, emitter: Emitter, place: Float64) -> Outlook:
        """For an emitter's first burst, at its own start and for its own duration."""
        rate, timing = self.design.cluster.slot_rate, self.design.timing
        onset = round(emitter.start * rate, 6)
        length = min((emitter.duration or math.inf) * rate, (timing.deadline or math.inf) - onset)
        if length <= 0 or (self.design.known_floor is None and onset < timing.learning):
            return Outlook(np.zeros(1), np.full(1, np.nan))
        age = min(2 ** (round(2 * math.log2(max(onset, 1))) / 2), SETTLED_AGE)  # few ages, since each is set up once
        return self._outlook(age, Burst(self._spectrum(emitter), onset, length), place[None], emitter.snr_db)

    def weakest(self, emitter: Emitter, places: Float64) -> Float64:
        """The least `snr_db` that is found reliably; infinite where none is."""
        loss_db = -10 * np.log10(np.maximum(self.gains(places).max(axis=1), 1e-100))
        low, high = (loss_db + end for end in _SEARCH_DB)
        ever = np.zeros(len(places), bool)
        for _ in range(_SEARCH_STEPS):
            middle = (low + high) / 2
            found = self.steady(emitter, places, middle).chance >= RELIABLE
            low, high, ever = np.where(found, low, middle), np.where(found, middle, high), ever | found
        return np.where(ever, high, np.inf)

    def _outlook(self, age: float, burst: Burst, places: Float64, snr_db: float | Float64) -> Outlook:
        rate = self.design.cluster.slot_rate
        snr = self.gains(places) * 10 ** (np.reshape(snr_db, (-1, 1)) / 10)
        chance, slots = self._at_age(age).forecast(snr, self.distances(places) * rate / SPEED_OF_LIGHT, burst)
        return Outlook(chance, slots / rate)

    def _spectrum(self, emitter: Emitter) -> Float64:
        site, cluster, groups = self.design.site, self.design.cluster, self.design.groups
        rate = cluster.sample_rate or site.nodes[cluster.sensors[0].node].sample_rate or math.inf
        total = np.append(0, np.cumsum(band_shares(emitter, rate, cluster.bands)[groups.watched]))
        return np.asarray(np.diff(total[groups.spans])[:, 0] * cluster.bands / groups.widths)


def _starting_positions(site: Site, cluster: Cluster) -> Float64:
    positions = fixed_positions(cluster)
    for name, rows in cluster.rows().items():
        if site.nodes[name].track is not None and (place := load_track(site, site.nodes[name]).at(0.0)):
            positions[rows] = place
    return positions
