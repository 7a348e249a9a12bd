"""The [[emitter]] and [synthetic] tables, heard by synthetic sources and emulated radios only."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from sdrqd.site.fields import Count, Hertz, Number, Section
from sdrqd.site.place import Placed


class Emitter(Placed):
    start: Number = Field(3.0, ge=0, le=1e9, description="Seconds into the run at which it comes on")
    duration: Number | None = Field(None, gt=0, le=1e9, description="Seconds that it stays on; unset, it never stops")
    snr_db: Number = Field(10.0, ge=-100, le=200, description="Over the whole band, at the reference distance")
    frequency_offset: Hertz = Field(0.0, description="Hertz from the centre of the band")
    bandwidth: Hertz | None = Field(None, ge=0, description="Hertz; 0 is a carrier, and unset it fills the band")
    period: Number | None = Field(None, ge=1e-3, description="It comes on again every this many seconds")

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
    seed: Count = Field(0, ge=0, description="The same seed gives the same samples")
    samples: Literal["energy", "iq"] | None = Field(
        None, description="What synthetic sources draw; unset, energies (faster) unless IQ snapshots are on"
    )
    duration: Number | None = Field(
        None, gt=0, description="Seconds that a replay lasts; unset, 2 s past the last emitter's first burst, or 10 s"
    )
