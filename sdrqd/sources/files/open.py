"""Recognise a recording by its content, then by its name, and open it. Each format is imported only when met."""

import re
from pathlib import Path

from sdrqd.common.errors import InputError
from sdrqd.site import Node, Site
from sdrqd.sources.files.blob import decompressed, open_blob
from sdrqd.sources.files.recording import FLAGS, Facts, Recording, Request
from sdrqd.sources.files.sample_types import USUAL_TYPES, SampleType, sample_type_asked

_CONTAINERS = ("npy", "wav", "sigmf", "rtl_power", "energy")


def open_node_file(site: Site, node: Node) -> Recording:
    return open_file(Path(node.source or ""), request_for(site, node))


def request_for(site: Site, node: Node) -> Request:
    """A node's own keys override its file; those that it inherits from [radio] only fill in."""
    own = next((table.model_fields_set for table in site.node if table.name == node.name), node.model_fields_set)
    container, sample_type = parse_format(node.format)
    values = {key: getattr(node, key) or None for key in FLAGS} | {"format": sample_type}
    inherited = {key for key in site.radio.model_fields_set - own if getattr(site.radio, key) == getattr(node, key)}
    return Request(
        given=Facts("", **{key: value for key, value in values.items() if key not in inherited}),
        defaults=Facts("the [radio] table", **{key: value for key, value in values.items() if key in inherited}),
        container=container,
        channels=node.channels,
        slot_rate=site.detector.slot_rate,
        bands=site.detector.bands,
    )


def parse_format(text: str | None) -> tuple[str | None, SampleType | None]:
    """The container, or else the sample type, that `--format` names."""
    name = (text or "auto").strip().lower().removeprefix(".")
    if name == "auto":
        return None, None
    for container in _CONTAINERS:
        if re.match(container.replace("_", "[-_]?") + r"\b", name):
            return container, None
    if sample_type := sample_type_asked(name):
        return None, sample_type
    raise InputError(
        f"{text!r} is not a known format; --format takes a complex sample type ({USUAL_TYPES}, or a SigMF datatype "
        f"such as ci16_be), or one of {', '.join(_CONTAINERS)}"
    )


def open_file(path: Path, request: Request) -> Recording:
    from sdrqd.sources.files.npy import MAGIC, open_npy
    from sdrqd.sources.files.raw import open_raw

    blob = decompressed(open_blob(path))
    return open_npy(blob, request) if blob.read_at(0, 6) == MAGIC else open_raw(blob, request)
