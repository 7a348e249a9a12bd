"""Complete a site with what its recordings say of themselves."""

from collections.abc import Mapping
from typing import Any

from sdrqd.common.blocks import StreamInfo
from sdrqd.site import Site, amend_site
from sdrqd.sources.base import Source
from sdrqd.sources.open import open_source


def open_recordings(site: Site) -> dict[str, Source]:
    return {name: open_source(site, node) for name, node in site.nodes.items() if node.kind == "file"}


def complete_site(site: Site, recordings: Mapping[str, StreamInfo]) -> Site:
    """The site with each recording's rate, tuning, channels, place and start written into its node."""
    if not recordings:
        return site
    began = min((info.start_utc for info in recordings.values() if info.start_utc is not None), default=0.0)
    in_metres = any(node.position is not None for node in site.node)
    nodes, detector = [], {}
    for node in site.node:
        table: dict[str, Any] = node.model_dump(exclude_unset=True)
        if (info := recordings.get(node.name)) is not None:
            stated = {"sample_rate": info.sample_rate, "center_frequency": info.center_frequency}
            stated["start_offset"] = None if info.start_utc is None else info.start_utc - began
            if info.position is not None and not in_metres:
                stated["latitude"], stated["longitude"] = info.position
            table = {key: value for key, value in stated.items() if value is not None} | table
            table["channels"] = info.channels
            if info.slot_rate is not None:
                detector = {"slot_rate": info.slot_rate, "bands": info.bands}
        nodes.append(table)
    return amend_site(site, node=nodes, detector=detector)
