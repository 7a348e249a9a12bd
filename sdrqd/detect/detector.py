"""The radial-propagation detector, as the paper defines it."""

from dataclasses import dataclass

import numpy as np

from sdrqd.detect.arguments import points, real_array
from sdrqd.detect.prior import p_no_event, threshold_for
from sdrqd.detect.recursion import Recursion


@dataclass(frozen=True)
class Alarm:
    slot: int
    p_no_event: float
    onset: int
    origin: tuple[float, float]
    snr: float


class Detector:
    def __init__(self, model, sensors, alpha=0.01):
        self.model, self._threshold = model, threshold_for(alpha)
        self._recursion = Recursion(model.hypotheses(points("sensors", sensors)), model.prior, model.shape)

    def update(self, energy, positions=None):
        energy, recursion = real_array("energy", energy).T, self._recursion
        stop = recursion.run(energy, self._threshold)
        if stop is None:
            return None
        best = int(recursion.posterior().argmax())
        origin, power = divmod(best, len(self.model.powers))
        alarm = Alarm(
            recursion.slot - 1,
            p_no_event(recursion.log_odds()),
            recursion.onset(best),
            tuple(self.model.places[origin]),
            self.model.powers[power],
        )
        recursion.run(energy[:, stop + 1 :])
        return alarm

    def log_odds(self, energy, positions=None):
        out = np.empty(len(energy))
        self._recursion.run(real_array("energy", energy).T, log_odds=out)
        return out
