"""The [radio] table: defaults that any node may override."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from sdrqd.site.fields import Count, Hertz, Name, Number, Section

DEFAULT_SAMPLE_RATE = 2.048e6

_Scalar = bool | int | float | str


def _as_pairs(table: Any) -> Any:
    """Pairs keep the user's order, and keep a site hashable."""
    if isinstance(table, dict):
        return tuple(table.items())
    if not isinstance(table, list | tuple):
        raise ValueError("it should be a table, like { rx_rf_bandwidth = 1000000 }")
    return table


class Radio(Section):
    center_frequency: Hertz | None = Field(
        None,
        ge=0,
        le=1e12,
        description="Tuning, in Hz. Unset, a radio stays where it is and a recording's own is used.",
    )
    sample_rate: Hertz | None = Field(
        None, gt=0, le=1e10, description="Complex samples a second. Unset, a recording's own, or else 2.048e6."
    )
    gain_db: Number | None = Field(
        None, ge=-100, le=200, description="Manual receive gain, in dB. Unset, 50 on an AD936x and 30 over rtl_tcp."
    )
    channels: Count = Field(1, ge=1, le=1024, description="Receive channels. Each is a sensor; they share one clock.")
    format: str | None = Field(None, description="Sample type of a file source that does not state it, such as cu8.")
    clock_uncertainty: Number = Field(
        0.005, ge=0, description="How far the node's clock may be off, in seconds. The default suits NTP on a LAN."
    )
    connect_timeout: Number | None = Field(
        None,
        ge=0,
        description="Seconds after which a node gives up on a radio that has never worked. Unset, it never does.",
    )
    serial: Name | None = Field(None, description="An IIO radio is used only if its hw_serial is this.")
    kernel_buffers: Count = Field(
        16, ge=4, le=64, description="Buffers that an IIO radio queues while the host is busy, each of 25 to 50 ms."
    )
    driver: Name | None = Field(
        None, description="The pyadi-iio class of an IIO radio, such as adrv9009. A Pluto or AD936x board needs none."
    )
    driver_settings: Annotated[tuple[tuple[str, _Scalar | tuple[_Scalar, ...]], ...], BeforeValidator(_as_pairs)] = (
        Field((), description="A table of properties of that class, set in order after the tuning and the gain.")
    )
