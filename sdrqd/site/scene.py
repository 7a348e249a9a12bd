"""The [[emitter]] and [synthetic] tables, heard by synthetic sources and emulated radios only."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from sdrqd.site.fields import Count, Hertz, Number, Section
from sdrqd.site.place import Placed


class Emitter(Placed):
    start: Number = Field(3.0, ge=0, le=1e9)
    duration: Number | None = Field(None, gt=0, le=1e9)  # None: it never stops
    snr_db: Number = Field(10.0, ge=-100, le=200)  # over the whole band, at the reference distance
    frequency_offset: Hertz = 0.0
    bandwidth: Hertz | None = Field(None, ge=0)  # None fills the band; 0 is a carrier
    period: Number | None = Field(None, ge=1e-3)  # it comes on again this often

    @model_validator(mode="after")
    def _rests_between_bursts(self) -> Self:
        if self.period is not None and (self.duration is None or self.duration >= self.period):
            raise ValueError("an emitter with a period needs a duration shorter than that period")
        return self

    def onsets(self, start: float, stop: float) -> list[float]:
        """The times in [start, stop) at which it comes on."""
        turns = range(1)
        if self.period is not None:
            first = math.floor(max(start - self.start, 0) / self.period)
            turns = range(first, math.ceil((stop - self.start) / self.period) + 1)
        return [time for turn in turns if start <= (time := self.start + turn * (self.period or 0)) < stop]


class SyntheticSettings(Section):
    seed: Count = Field(0, ge=0)
    samples: Literal["energy", "iq"] | None = None  # None: IQ only where something needs it
    duration: Number | None = Field(None, gt=0)  # of a replay; None: until the emitters have had their turn
