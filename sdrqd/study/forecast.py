"""The delay and the chance of an alarm for a given emitter, from fusion's own hypotheses and noise guard.

Nothing is simulated. The evidence for the best hypothesis is taken as Gaussian, with the mean and variance that the
guarded and capped energies give it, and it fades as the tracked floor follows the emitter up.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import gammainc, logsumexp, ndtr

from sdrqd.common.arrays import Array, Float64
from sdrqd.detect.hypotheses import Hypotheses
from sdrqd.detect.reference import log_hazard
from sdrqd.fusion.design import Design
from sdrqd.fusion.guard import energy_cap, floor_guard, floor_memory

SETTLED_AGE = 8192  # slots after which the noise is known no better
_HORIZON_SECONDS = 10.0
_KNOT_RATIO = 1.05
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Burst:
    """What emitters of one kind have in common. Times are in slots."""

    spectrum: Float64  # [group]: SNR there over the SNR of the whole band
    onset: float = 0.0
    length: float = math.inf

    @property
    def phase(self) -> float:
        """How far into a slot it comes on."""
        return self.onset % 1


class Forecaster:
    """For fusion that has learned the noise for `age` slots."""

    def __init__(self, design: Design, table: Hypotheses, age: float = SETTLED_AGE) -> None:
        self._design = design
        rules, self._shape = design.guard, design.ideal_shape
        self._tracked, self._step = design.known_floor is None, float(rules.step)
        self._memory = floor_memory(float(1 / self._shape[:, -1].mean()), rules)
        self._averaged = max(min(age, self._memory) - self._step, min(age, self._step) / 2, 1)
        self._horizon = max(_HORIZON_SECONDS * design.cluster.slot_rate, 8 * self._memory)
        variance = 1 / self._shape
        if self._tracked:
            doubt = np.sqrt((2 + 6 * np.minimum(variance, 2)) / age)
            variance = variance * (1 + 2 * doubt + 2 * doubt**2)
        averaged = self._averaged if self._tracked else math.inf
        self._guard = 1 + np.vectorize(lambda v: floor_guard(v, averaged, 0.0, rules))(variance)
        self._cap = np.vectorize(lambda v: energy_cap(v, 0.0, rules))(variance)
        shape = 1 / variance.ravel()[table.channel]
        layout = table.channel, table.starts[:: table.radii]
        size = len(table), table.channels
        # A slot adds slope * energy - offset to a hypothesis.
        self._slope = sparse.csr_array((shape * table.snr / (1 + table.snr), *layout), shape=size)
        self._offset = sparse.csr_array((shape * np.log1p(table.snr), *layout), shape=size)
        self._offsets: Float64 = self._offset.sum(axis=1)
        self._log_weight = np.log(table.weight)

    def forecast(self, snr: Float64, travel: Float64, burst: Burst) -> tuple[Float64, Float64]:
        """For each emitter, the chance of an alarm and its mean delay in slots if there is one.

        `snr` is linear over the whole band and `travel` is in slots, both as [emitter, sensor].
        """
        size = max(_VALUES_AT_ONCE // max(*self._slope.shape, 200 * snr.shape[1]), 1)
        parts = [self._forecast(snr[n : n + size], travel[n : n + size], burst) for n in range(0, len(snr), size)]
        chance, delay = np.concatenate(parts, axis=1)
        return chance, delay

    def _forecast(self, snr: Float64, travel: Float64, burst: Burst) -> Float64:
        signal, arrival = snr[:, :, None] * burst.spectrum, burst.phase + travel
        mean, variance = self._moments(signal)
        prior = self._design.prior
        needed = self._design.threshold - log_hazard(int(burst.onset), prior.rho, prior.p_never)
        best, log_weight = self._best_hypothesis(mean, needed)
        slope, offset = (matrix[best].toarray().reshape(signal.shape) for matrix in (self._slope, self._offset))
        # A sensor's first slot is only partly lit. From here on, arrays are [emitter, sensor].
        first_mean, first_variance = self._moments(signal * np.minimum(1 - arrival % 1, burst.length)[:, :, None])
        drift, first, quiet = ((slope * level - offset).sum(axis=2) for level in (mean, first_mean, 1 / self._guard))
        spread, first_spread = ((slope**2 * value).sum(axis=2) for value in (variance, first_variance))

        slots = self._knots(burst, float(travel.max()))
        begun = slots[:, None, None] - arrival // 1 if arrival.max() >= 1 else slots[:, None, None]
        later = np.clip(begun - 1, 0, np.maximum(np.round(burst.length - 1 + arrival % 1), 0))
        evidence = ((begun > 0) * first + later * drift - self._followed(later) * (drift - quiet)).sum(axis=2)
        floor_error = 1 + self._tracked * later / self._averaged
        noise = ((begun > 0) * first_spread + later * spread * floor_error).sum(axis=2)
        head_start = log_weight + _log_onsets(drift.sum(axis=1), quiet.sum(axis=1), spread.sum(axis=1))
        crossed = np.maximum.accumulate(ndtr((evidence + head_start - needed) / np.sqrt(noise + 0.25)))
        middles = (slots + np.append(0, slots[:-1]) + 1) / 2
        delay = middles @ np.diff(crossed, axis=0, prepend=0) / np.maximum(crossed[-1], 1e-300)
        return np.stack([crossed[-1], delay - burst.phase])

    def _moments(self, signal: Float64) -> tuple[Float64, Float64]:
        """The mean and variance of energies over the guard, cut off at the cap."""
        mean = (1 + signal) / self._guard
        variance = mean**2 / self._shape
        cut = mean + 6 * np.sqrt(variance) > self._cap
        k, cap, uncut = (np.broadcast_to(values, mean.shape)[cut] for values in (self._shape, self._cap, mean))
        below = [gammainc(k + power, k * cap / uncut) for power in range(3)]
        mean[cut] = uncut * below[1] + cap * (1 - below[0])
        variance[cut] = np.maximum(uncut**2 * (1 + 1 / k) * below[2] + cap**2 * (1 - below[0]) - mean[cut] ** 2, 0)
        return mean, variance

    def _best_hypothesis(self, mean: Float64, needed: float) -> tuple[Array, Float64]:
        """The first to reach the threshold, and its log weight together with those that keep up with it."""
        drift = mean.reshape(len(mean), -1) @ self._slope.T - self._offsets
        pace = drift / np.maximum(needed - self._log_weight, 1)
        best = pace.argmax(axis=1)[:, None]
        slots = np.ceil(1 / np.maximum(np.take_along_axis(pace, best, 1), 1 / self._horizon))
        behind = slots * (drift - np.take_along_axis(drift, best, 1))
        return best[:, 0], logsumexp(self._log_weight + np.minimum(behind, 0), axis=1)

    def _knots(self, burst: Burst, travel: float) -> Float64:
        """Whole numbers of slots, every one at first and then further apart."""
        last = math.ceil(min(self._horizon, burst.length + 1) + travel) + 1
        return np.unique(np.geomspace(1, last, math.ceil(math.log(last, _KNOT_RATIO)) + 1).round())

    def _followed(self, slots: Float64) -> Float64:
        """Slots' worth of the signal that the floor has taken up. It learns each slot one to two updates late."""
        late = np.maximum(slots - 1.5 * self._step, 0) * self._tracked
        memory = self._averaged + self._step / 2
        return np.asarray(late + memory * np.expm1(-late / memory))


def _log_onsets(drift: Float64, quiet: Float64, variance: Float64) -> Float64:
    """The log of how many onsets, before and after the true one, explain the samples about as well as it does."""
    with np.errstate(over="ignore"):
        after, before = (1 / np.expm1(np.maximum(np.abs(value), 1e-4)) for value in (drift, quiet))
    return np.asarray(np.log1p(after + before))
