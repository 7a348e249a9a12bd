"""The [[node]] tables."""

import re
from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from sdrqd.site.fields import Name, Number, Point, SitePath, beside_site
from sdrqd.site.place import Placed
from sdrqd.site.radio import Radio

SourceKind = Literal["synthetic", "iio", "rtl_tcp", "gnuradio", "file"]

_SCHEMES: dict[str, SourceKind] = {
    "ip": "iio",
    "usb": "iio",
    "local": "iio",
    "serial": "iio",
    "rtl_tcp": "rtl_tcp",
    "gnuradio+tcp": "gnuradio",
}


def source_kind(source: str) -> SourceKind:
    if source.lower() == "synthetic":
        return "synthetic"
    scheme, colon, _ = source.partition(":")
    return _SCHEMES.get(scheme.lower(), "file") if colon else "file"


class Node(Radio, Placed):
    name: Name = Field(description="What events and pages call this node; 1 to 64 characters in any script")
    source: str | None = Field(
        None,
        description='An IIO URI such as "ip:HOST", a recording, "synthetic", "rtl_tcp://HOST:PORT" or '
        '"gnuradio+tcp://HOST:PORT". Fusion and `locate` need none',
    )
    cluster: Name = Field("main", description="Nodes of one cluster share one detector")
    channel_names: tuple[Name, ...] | None = Field(
        None, description="A sensor name for each channel; by default NAME/0, NAME/1 and so on"
    )
    channel_positions: tuple[Point, ...] | None = Field(
        None, description="Each channel's antenna as [x, y], in metres from the node's own place"
    )
    recording: str | None = Field(None, description="Which recording to read, of a SigMF archive or collection")
    start_offset: Number | None = Field(
        None,
        ge=-1e10,
        le=1e10,
        description="Seconds into the run at which a recording begins; by default, from its stated time",
    )
    track: SitePath | None = Field(None, description="A CSV file of a moving node's places over time")
    gpsd: str | None = Field(None, description="HOST:PORT of a moving node's gpsd")

    @field_validator("source")
    @classmethod
    def _complete_source(cls, text: str | None, info: ValidationInfo) -> str | None:
        if text is None:
            return None
        source = text.strip()
        if not source:
            raise ValueError('it is empty; give an IIO URI such as "ip:HOST", a file, or "synthetic"')
        if source_kind(source) != "file":
            scheme, colon, address = source.partition(":")
            return scheme.lower() + colon + address
        if re.match(r"[\w+]{2,}://", source):
            raise ValueError(
                f"{source!r} is no known source; use ip:HOST, rtl_tcp://HOST:PORT or gnuradio+tcp://HOST:PORT"
            )
        return source if source == "-" else str(beside_site(source, info))

    @model_validator(mode="after")
    def _one_way_to_move(self) -> Self:
        if self.track is not None and self.gpsd is not None:
            raise ValueError("it has both track and gpsd; keep one")
        return self

    @property
    def kind(self) -> SourceKind | None:
        return None if self.source is None else source_kind(self.source)

    @property
    def moving(self) -> bool:
        return self.track is not None or self.gpsd is not None
