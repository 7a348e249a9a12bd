"""`--annotate`: each event as a SigMF annotation, in a new recording that inspectrum and IQEngine can open.

Those viewers want one channel of bare samples beside the metadata. Where the original is just that, the new data
file is a link to it; otherwise the samples are copied. The original is only ever read.
"""

import bisect
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

import numpy as np

from sdrqd.common.errors import InputError
from sdrqd.common.events import AlarmEvent, ClearEvent, Event, SummaryEvent
from sdrqd.common.sink import Sink
from sdrqd.fusion.engine import rfc3339
from sdrqd.site import Site
from sdrqd.sources.files.iq import IqRecording
from sdrqd.sources.files.recording import MAX_FREQUENCY, Recording, is_number

_SIGMF_VERSION = "1.2.0"
_DATATYPES = {"cu8": "cu8", "cs8": "ci8", "cs16": "ci16_le", "cf32": "cf32_le"}  # those that the viewers read
_KEPT_GLOBALS = ("core:author", "core:description", "core:hw", "core:license", "core:recorder", "core:data_doi")
_KEPT_TEXTS = ("core:label", "core:comment", "core:generator")
_EDGES = ("core:freq_lower_edge", "core:freq_upper_edge")

Json = dict[str, Any]


@dataclass(frozen=True)
class _Capture:
    index: int  # of its first sample in the data file
    count: int
    first_sample: int  # in time
    rate: float
    frequency: float | None


class Annotator(Sink):
    """Writes STEM.sigmf-meta and STEM.sigmf-data when the run ends; STEM-SENSOR.* if there are several sensors."""

    def __init__(self, stem: Path, site: Site, recordings: Mapping[str, Recording]) -> None:
        self._site = site
        self._recordings = {name: each for name, each in recordings.items() if isinstance(each, IqRecording)}
        if not self._recordings or any(each.piped for each in self._recordings.values()):
            raise InputError("--annotate needs IQ recordings in files, not energies, a pipe or synthetic sources")
        self._stems = _stems(stem, site, list(self._recordings))
        self._alarms: dict[int, AlarmEvent] = {}
        self._ends: dict[int, float] = {}
        self._run_end: float | None = None

    def on_event(self, event: Event) -> None:
        if isinstance(event, AlarmEvent):
            self._alarms[event.event] = event
        elif isinstance(event, ClearEvent):
            self._ends[event.event] = event.end
        elif isinstance(event, SummaryEvent):
            self._run_end = event.time

    def close(self) -> None:
        if self._run_end is None:
            return
        for name, recording in self._recordings.items():
            data_paths = [Path(f"{stem}.sigmf-data") for stem in self._stems[name]]
            datatype, captures = _link(recording, data_paths[0]) or _copy(recording, data_paths)
            if not captures:
                continue
            annotations = [*_kept_annotations(recording), *self._annotations(name, captures, self._run_end)]
            document = _metadata(recording, datatype, captures, annotations)
            for stem in self._stems[name]:
                with _new_file(Path(f"{stem}.sigmf-meta")) as file:
                    file.write(json.dumps(document, indent=2).encode() + b"\n")

    def _annotations(self, name: str, captures: list[_Capture], run_end: float) -> Iterator[Json]:
        node = self._site.nodes[name]
        starts = [(node.start_offset or 0) + capture.first_sample / capture.rate for capture in captures]
        generator = f"sdrqd {version('sdrqd')}"

        def locate(time: float) -> tuple[int, _Capture]:
            number = max(bisect.bisect_right(starts, time) - 1, 0)
            capture = captures[number]
            return capture.index + min(max(round((time - starts[number]) * capture.rate), 0), capture.count), capture

        for number, alarm in self._alarms.items():
            (first, capture), (last, _) = locate(alarm.onset), locate(max(self._ends.get(number, run_end), alarm.time))
            if alarm.cluster != node.cluster or last <= first:
                continue
            centre = (capture.frequency or 0) + (alarm.frequency_offset or 0)
            half = (alarm.bandwidth or capture.rate) / 2
            yield {
                "core:sample_start": first,
                "core:sample_count": last - first,
                _EDGES[0]: centre - half,
                _EDGES[1]: centre + half,
                "core:label": f"event {number}",
                "core:comment": f"Alarm at {alarm.time:.6f} s; SNR {alarm.snr_db:.1f} dB at {alarm.sensor}",
                "core:generator": generator,
            }


def _stems(stem: Path, site: Site, nodes: list[str]) -> dict[str, list[str]]:
    """For each node, a path less its extension for each channel. None of them is in use."""
    base = str(stem / "annotated") if stem.is_dir() else re.sub(r"\.sigmf(-meta|-data)?$", "", str(stem))
    if not os.access(Path(base).parent, os.W_OK) or not Path(base).parent.is_dir():
        raise InputError(f"--annotate: {Path(base).parent} is not a folder that can be written to; make it first")
    sensors = [(node, sensor.name) for node in nodes for sensor in site.sensors_of(site.nodes[node])]
    endings = ["-" + re.sub(r"[^\w.-]", "_", name) for _, name in sensors] if len(sensors) > 1 else [""]
    if len({ending.casefold() for ending in endings}) < len(endings):
        endings = [f"{ending}-{number}" for number, ending in enumerate(endings, 1)]
    stems: dict[str, list[str]] = {node: [] for node in nodes}
    for (node, _), ending in zip(sensors, endings, strict=True):
        stems[node].append(base + ending)
        for path in (f"{base}{ending}.sigmf-meta", f"{base}{ending}.sigmf-data"):
            if os.path.lexists(path):
                raise InputError(f"--annotate: {path} exists already; remove it, or choose another name")
    return stems


@contextmanager
def _new_file(path: Path) -> Iterator[IO[bytes]]:
    """The file appears only once it is whole."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("xb") as file:
            yield file
        partial.rename(path)
    finally:
        partial.unlink(missing_ok=True)


def _link(recording: IqRecording, path: Path) -> tuple[str, list[_Capture]] | None:
    """None unless the original holds nothing but one channel of a usual type."""
    blob, size, datatype = recording.blob, recording.sample_type.size, _DATATYPES.get(str(recording.sample_type))
    if blob.path is None or datatype is None or recording.layout.channels > 1:
        return None
    captures, index = [], 0
    for segment in recording.stored_segments():
        if segment.offset != index * size:
            return None
        if segment.count:
            info = recording.info_of(segment)
            captures.append(
                _Capture(index, segment.count, segment.first_sample, info.sample_rate or 1, info.center_frequency)
            )
            index += segment.count
    if index * size == blob.size:
        with suppress(OSError):  # not every file system has links
            path.symlink_to(blob.path.resolve())
            return datatype, captures
    return None


def _copy(recording: IqRecording, paths: list[Path]) -> tuple[str, list[_Capture]]:
    captures: list[_Capture] = []
    datatype, index = "cf32_le", 0
    with ExitStack() as stack:
        files = [stack.enter_context(_new_file(path)) for path in paths]
        for block in recording.blocks(block_seconds=np.inf):
            samples, info = block.samples, block.info
            if samples.dtype.kind == "f":
                samples = samples / np.float32(info.full_scale or 1)
            datatype = _DATATYPES[f"c{samples.dtype.kind.replace('i', 's')}{8 * samples.itemsize}"]
            for file, channel in zip(files, samples, strict=True):
                file.write(np.ascontiguousarray(channel).data)
            new = _Capture(index, samples.shape[1], block.first_sample, info.sample_rate or 1, info.center_frequency)
            last = captures[-1] if captures else None
            if last and replace(last, index=index, count=new.count, first_sample=last.first_sample + last.count) == new:
                captures[-1] = replace(last, count=last.count + new.count)
            else:
                captures.append(new)
            index += new.count
    return datatype, captures


def _metadata(recording: IqRecording, datatype: str, captures: list[_Capture], annotations: list[Json]) -> Json:
    info, original = recording.info, recording.layout.sigmf.get("global", {})
    header: Json = {key: original[key] for key in _KEPT_GLOBALS if isinstance(original.get(key), str)}
    header |= {"core:datatype": datatype, "core:sample_rate": info.sample_rate, "core:version": _SIGMF_VERSION}
    if info.position is not None:
        header["core:geolocation"] = {"type": "Point", "coordinates": [info.position[1], info.position[0]]}
    tables = []
    for capture in captures:
        table = {
            "core:sample_start": capture.index,
            "core:global_index": capture.first_sample if len(captures) > 1 else None,
            "core:frequency": capture.frequency,
            "core:datetime": rfc3339(info.start_utc + capture.first_sample / capture.rate) if info.start_utc else None,
        }
        tables.append({key: value for key, value in table.items() if value is not None})
    annotations = sorted(annotations, key=lambda annotation: annotation["core:sample_start"])
    return {"global": header, "captures": tables, "annotations": annotations}


def _kept_annotations(recording: IqRecording) -> Iterator[Json]:
    """The valid core fields of the original's own annotations."""
    originals, origin = recording.layout.sigmf.get("annotations"), recording.layout.sigmf_origin
    for original in originals if isinstance(originals, list) else []:
        match original:
            case {"core:sample_start": int(start)} if origin <= start < 1 << 63:
                kept: Json = {"core:sample_start": start - origin}
                if isinstance(count := original.get("core:sample_count"), int) and 0 <= count < 1 << 63:
                    kept["core:sample_count"] = count
                if all(is_number(original.get(key)) and abs(original[key]) <= MAX_FREQUENCY for key in _EDGES):
                    kept |= {key: original[key] for key in _EDGES}
                yield kept | {key: original[key] for key in _KEPT_TEXTS if isinstance(original.get(key), str)}
