"""The posterior recursion over a table of hypotheses. `Detector`, fusion and the studies all run this."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sdrqd.common.arrays import Array, Float64
from sdrqd.common.jit import kernel
from sdrqd.detect.hypotheses import Hypotheses
from sdrqd.detect.prior import Prior


@kernel()
def _run(energy, starts, channel, gain, cost, shape, logw, q, born, slot, clock, rho, rho1, p, pause, threshold, out):
    hyps, radii = q.shape
    ratio = np.empty(radii)
    for t in range(energy.shape[1]):
        alive = (1 - p) * math.exp((clock + t) * math.log1p(-rho))
        hazard = rho if p == 0 else rho * alive / (p + alive)
        for h in range(hyps):
            total, seen = 0.0, not pause
            for r in range(radii):
                for k in range(starts[h * radii + r], starts[h * radii + r + 1]):
                    e = energy[channel[k], t]
                    if e == e:
                        total += shape[channel[k]] * (e * gain[k] - cost[k])
                        seen = True
                ratio[r] = total
            for r in range(radii - 1, -1, -1):
                stay = q[h, r] + (0.0 if r == radii - 1 else np.log1p(-rho1))
                inflow = q[h, r - 1] + np.log(rho1) if r else (np.log(hazard) + logw[h] if seen else -np.inf)
                both = np.logaddexp(stay, inflow)
                if inflow > -np.inf:
                    born[h, r] += ((born[h, r - 1] if r else slot + t) - born[h, r]) * np.exp(inflow - both)
                q[h, r] = both + ratio[r] - (np.log1p(-hazard) if seen else 0.0)
        top = q.max()
        if out.size or top + np.log(q.size) >= threshold:
            odds = top + np.log(np.exp(q - top).sum()) if top > -np.inf else top
            if out.size:
                out[t] = odds
            if odds >= threshold:
                return t
    return -1


class Recursion:
    def __init__(self, hypotheses: Hypotheses, prior: Prior, shape: ArrayLike, *, pause_unseen: bool = False) -> None:
        self.hypotheses, self.prior, self._pause = hypotheses, prior, pause_unseen
        self._gain, self._cost = hypotheses.snr / (1 + hypotheses.snr), np.log1p(hypotheses.snr)
        self._q = np.empty((len(hypotheses), hypotheses.radii))
        self._born = np.zeros_like(self._q)
        self.set_shape(shape)
        self.set_weights(hypotheses.weight)
        self.reset()

    def reset(self, slot: int = 0) -> None:
        self._q[:] = -np.inf
        self.slot = self._first = slot

    def set_shape(self, shape: ArrayLike) -> None:
        self._shape = np.array(np.broadcast_to(shape, self.hypotheses.channels), np.float64)

    def set_weights(self, weight: Array) -> None:
        with np.errstate(divide="ignore"):
            self._logw = np.log(weight)
        self._q[weight == 0] = -np.inf

    def run(self, energy: Array, threshold: float = math.inf, log_odds: Float64 | None = None) -> int | None:
        table, prior = self.hypotheses, self.prior
        stop = _run(
            energy,
            table.starts,
            table.channel,
            self._gain,
            self._cost,
            self._shape,
            self._logw,
            self._q,
            self._born,
            self.slot,
            self.slot - self._first,
            prior.rho,
            prior.rho1,
            float(prior.p_never),
            self._pause,
            threshold,
            np.empty(0) if log_odds is None else log_odds,
        )
        self.slot += energy.shape[1] if stop < 0 else stop + 1
        return None if stop < 0 else stop

    def skip(self, slots: int) -> None:
        end = self.slot + slots
        self.run(np.full((self.hypotheses.channels, min(slots, self.hypotheses.radii)), np.nan, np.float32))
        self.slot = end

    def log_odds(self) -> float:
        return float(np.logaddexp.reduce(self._q, axis=None))

    def posterior(self) -> Float64:
        odds = np.exp(self._q - self._q.max()).sum(axis=1)
        return odds / odds.sum()

    def onset(self, hypothesis: int) -> int:
        row = self._q[hypothesis]
        return round(np.average(self._born[hypothesis], weights=np.exp(row - row.max())))
