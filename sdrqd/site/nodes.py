"""The [[node]] tables."""

import re
from typing import Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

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
    name: Name
    source: str | None = None  # a file's path is made absolute
    cluster: Name = "main"
    channel_names: tuple[Name, ...] | None = None
    channel_positions: tuple[Point, ...] | None = None  # metres from the node's own place
    start_offset: Number | None = None  # seconds into the run at which a file source begins
    track: SitePath | None = None  # a moving node's places over time
    gpsd: str | None = None  # HOST:PORT of a moving node's gpsd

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
