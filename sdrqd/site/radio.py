"""The [radio] table: defaults that any node may override."""

from pydantic import Field

from sdrqd.site.fields import Count, Hertz, Number, Section

DEFAULT_SAMPLE_RATE = 2.048e6


class Radio(Section):
    center_frequency: Hertz | None = Field(None, ge=0, le=1e12)
    sample_rate: Hertz | None = Field(None, gt=0, le=1e10)
    gain_db: Number | None = Field(None, ge=-100, le=200)
    channels: Count = Field(1, ge=1, le=1024)
    format: str | None = None  # sample type of a file source that does not state it
    clock_uncertainty: Number = Field(0.005, ge=0)  # seconds; the default suits NTP on a LAN
