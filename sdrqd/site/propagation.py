"""The [propagation] table."""

from pydantic import Field

from sdrqd.site.fields import Number, Section, SitePath


class Propagation(Section):
    exponent: Number = Field(2.0, ge=0, le=8)
    reference_distance: Number = Field(1.0, gt=0, le=1e8)
    shadowing_db: Number = Field(6.0, ge=0, le=30)
    calibration: SitePath | None = None
