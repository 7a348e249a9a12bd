"""The [detector] table."""

from pydantic import Field, field_validator

from sdrqd.site.fields import Count, Hertz, Number, Section


class DetectorSettings(Section):
    slot_rate: Hertz | None = Field(None, gt=0, le=1e9)
    bands: Count | None = Field(None, ge=1, le=256)
    alpha: Number = Field(0.01, gt=0, lt=1)
    mean_time_to_event: Number = Field(3600, gt=0, le=1e12)
    p_never: Number = Field(0, ge=0, lt=1)
    deadline: Number | None = Field(None, gt=0)

    @field_validator("bands")
    @classmethod
    def _power_of_two(cls, bands: int | None) -> int | None:
        if bands is not None and bands & (bands - 1):
            raise ValueError(f"{bands} is not a power of two; use 1, 2, 4, 8, 16 and so on")
        return bands

    def slot_rate_for(self, sample_rate: float | None) -> float:
        """f_s for a radio at this rate: the user's, or else a default."""
        if self.slot_rate is not None:
            return self.slot_rate
        return 1000.0 if sample_rate is None else min(1000.0, sample_rate / 128)

    def bands_for(self, samples_per_slot: float) -> int:
        """The user's number of bands, or else up to 16 with at least four samples a slot in each."""
        if self.bands is not None:
            return self.bands
        return max(bands for bands in (1, 2, 4, 8, 16) if bands == 1 or samples_per_slot >= 4 * bands)
