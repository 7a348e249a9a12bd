"""A site of recordings or synthetic sources, through the whole pipeline in one process."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import msgspec

from sdrqd.common.blocks import EnergyBlock, StreamInfo
from sdrqd.common.errors import InputError
from sdrqd.common.events import AlarmEvent, Event, NodeEvent, WarningEvent
from sdrqd.common.sink import Sink
from sdrqd.fusion.engine import Engine
from sdrqd.runs.feed import ClusterFeed, Stream, node_stream
from sdrqd.runs.prepare import complete_site, describe_recordings, open_recordings, run_start_utc
from sdrqd.runs.read_ahead import read_ahead
from sdrqd.site import Cluster, Node, Site
from sdrqd.sources.files.recording import Recording
from sdrqd.sources.open import open_source

if TYPE_CHECKING:
    from sdrqd.node.snapshots import Snapshots

_SLOTS_PER_STEP = 8192
_VALUES_PER_STEP = 1 << 22
_FINE_STEP_SECONDS = 0.1
_QUIET_SCENE_SECONDS = 10.0
_MAX_THREADS = 8


@dataclass(frozen=True)
class ReplayOptions:
    start: float = 0.0
    duration: float | None = None
    speed: float | None = None  # times real time; None is as fast as it goes
    status_interval: float | None = None  # seconds of data between snapshots; None picks one
    stop: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        if not 0 <= self.start <= 1e10:
            raise InputError(f"the start is {self.start:g} s; give seconds from the start of the data, zero or more")
        for name, value in (("duration", self.duration), ("speed", self.speed)):
            if value is not None and not 1e-9 <= value < math.inf:
                raise InputError(f"the {name} is {value:g}; give a finite number above zero")

    def pace(self, began: float, reached: float) -> None:
        """Wait until a run that `began` at this time.monotonic() is due to have `reached` this far."""
        if self.speed:
            self.stop.wait(min(began + (reached - self.start) / self.speed - time.monotonic(), threading.TIMEOUT_MAX))


class Replay:
    """Open a site's sources; then `run` it once. `site` is the site as completed by its recordings."""

    def __init__(
        self, site: Site, options: ReplayOptions | None = None, recordings: Mapping[str, Recording] | None = None
    ) -> None:
        """`recordings` are the file sources by node name, if they are open already."""
        self.options = options or ReplayOptions()
        for node in site.node:
            if node.kind not in ("file", "synthetic", None):
                raise InputError(f"node {node.name!r} is a live radio, which cannot be replayed; use `sdrqd up`")
            if node.gpsd is not None:
                raise InputError(f"node {node.name!r} follows gpsd, which cannot be replayed; give it a track instead")
        self.recordings = open_recordings(site) if recordings is None else recordings
        self.site = complete_site(site, {name: recording.info for name, recording in self.recordings.items()})
        self.sources = {
            name: self.recordings.get(name) or open_source(self.site, node) for name, node in self.site.nodes.items()
        }
        self.start_utc = run_start_utc(self.site, self.recordings)
        self.end = self._end_time()  # infinite where the length is unknown, as for a pipe
        if self.options.start and self.options.start >= self.end:
            raise InputError(f"the start, {self.options.start:g} s, is past the data's end at {self.end:g} s; lower it")

    def run(self, sinks: Sequence[Sink], on_progress: Callable[[float], None] | None = None) -> None:
        """`on_progress` is given the time reached."""
        for reached in self.steps(sinks):
            if on_progress:
                on_progress(reached)

    def steps(self, sinks: Sequence[Sink]) -> Iterator[float]:
        """Run step by step, yielding the time reached after each."""
        options, engine = self.options, _ReplayEngine(self, sinks)
        step = self._step_seconds(engine.wants_status)
        with ExitStack() as stack:
            feeds = [
                stack.enter_context(closing(self._feed(cluster, step, engine, stack)))
                for cluster in self.site.clusters.values()
            ]
            engine.feeds = feeds
            engine.start(describe_recordings(self.site, self.recordings))
            engine.time = reached = options.start
            stack.callback(engine.conclude)
            began = time.monotonic()
            while feeds and reached < self.end and not options.stop.is_set():
                leap = 0 if options.speed else min(feed.next_data_time() for feed in feeds)
                reached = min(max(reached + step, leap), self.end)
                options.pace(began, reached)
                for feed in feeds:
                    feed.advance(reached)
                feeds = [feed for feed in feeds if not feed.exhausted]
                engine.publish_status(counters=engine.counters())
                yield reached
        if not options.stop.is_set():
            engine.require_enough_data()

    def _feed(self, cluster: Cluster, step: float, engine: "_ReplayEngine", stack: ExitStack) -> ClusterFeed:
        streams = {name: self._stream(self.site.nodes[name], step, engine, stack) for name in cluster.rows()}
        piped = any(recording.piped for recording in self.recordings.values())
        return ClusterFeed(cluster, streams, engine, self.options.start, eager=piped)

    def _stream(self, node: Node, step: float, engine: "_ReplayEngine", stack: ExitStack) -> Stream:
        on_iq = None
        if self.site.evidence.iq_folder is not None:
            from sdrqd.node.snapshots import open_snapshots

            if snapshots := open_snapshots(self.site, node):
                engine.snapshots[node.name], on_iq = stack.enter_context(closing(snapshots)), snapshots.push
        # With many recordings, blocks shrink so that all of them together stay small.
        block_seconds = step / math.ceil(max(len(self.recordings), 1) / (4 * _MAX_THREADS))
        cluster = self.site.clusters[node.cluster]
        stream = node_stream(self.sources[node.name], node, cluster, self.options.start, block_seconds, on_iq)
        if node.track is not None:
            stream = self._with_places(stream, node)
        # A snapshot needs the reader to stay close to the detector.
        threaded = node.kind == "file" and len(self.recordings) <= _MAX_THREADS and on_iq is None
        return read_ahead(stream, self.options.stop) if threaded else stream

    def _with_places(self, stream: Stream, node: Node) -> Stream:
        from sdrqd.node.places import open_places

        places, slot_rate = open_places(self.site, node), self.site.clusters[node.cluster].slot_rate
        for item in stream:
            if isinstance(item, EnergyBlock) and places is not None:
                seconds = (item.first_slot + item.end_slot) / 2 / slot_rate
                item = replace(item, position=places.at(seconds, self.start_utc and self.start_utc + seconds))
            yield item

    def _end_time(self) -> float:
        ends = [
            (self.site.nodes[name].start_offset or 0) + (recording.info.duration or math.inf)
            for name, recording in self.recordings.items()
        ]
        if self.options.duration is not None:
            return min(max(ends, default=math.inf), self.options.start + self.options.duration)
        turns = [emitter.start + (emitter.duration or 0) + 2 for emitter in self.site.emitter]
        return max(ends) if ends else self.site.synthetic.duration or max(turns, default=_QUIET_SCENE_SECONDS)

    def _step_seconds(self, watched: bool) -> float:
        clusters = self.site.clusters.values()
        slot = 1 / max(cluster.slot_rate for cluster in clusters)
        values_a_second = sum(cluster.slot_rate * cluster.bands * len(cluster.sensors) for cluster in clusters)
        step = min(_SLOTS_PER_STEP * slot, _VALUES_PER_STEP / values_a_second)
        if self.options.status_interval is not None:
            step = min(step, self.options.status_interval)
        elif self.options.speed:
            step = min(step, self.options.speed * _FINE_STEP_SECONDS)
        elif watched:
            step = min(step, (self.end - self.options.start) / 200 if self.end < math.inf else 256 * slot)
        if self.site.evidence.iq_folder is not None or any(node.moving for node in self.site.node):
            step = min(step, _FINE_STEP_SECONDS)
        return max(step, slot)


class _ReplayEngine(Engine):
    """Passes alarms back to the nodes, as the network does in a live run, and follows their retunes."""

    def __init__(self, replay: Replay, sinks: Sequence[Sink]) -> None:
        super().__init__(replay.site, sinks)
        self.feeds: list[ClusterFeed] = []
        self.snapshots: dict[str, Snapshots] = {}
        self._replay, self._unlearned = replay, 0

    def emit(self, event: Event) -> None:
        if isinstance(event, AlarmEvent):
            event = self._at_present_tuning(event)
            for name in self._site.clusters[event.cluster].rows().keys() & self.snapshots.keys():
                self.snapshots[name].request(event, self._replay.start_utc)
        elif isinstance(event, WarningEvent) and event.code == "too-short":
            self._unlearned += 1
        elif isinstance(event, NodeEvent) and event.state == "down" and self._replay.options.stop.is_set():
            return  # the reading was stopped; the recording has not ended
        super().emit(event)

    def counters(self) -> Counter[str]:
        return sum((feed.counters for feed in self.feeds), Counter())

    def conclude(self) -> None:
        for snapshots in self.snapshots.values():
            snapshots.close()
            for warning in snapshots.take_warnings():
                self.emit(msgspec.structs.replace(warning, time=self.time))
        self.finish(self.counters())

    def require_enough_data(self) -> None:
        """A run that never watched must not pass for a quiet one."""
        start = self._replay.options.start
        if start and not self._spans:
            raise InputError(f"the start, {start:g} s, leaves no data to replay; lower it")
        if not self.alarms and (not self._spans or self._unlearned >= len(self.feeds)):
            raise InputError(
                "the data is too short to learn the noise from, so no emitter could have been found; "
                "replay a longer stretch"
            )

    def _at_present_tuning(self, alarm: AlarmEvent) -> AlarmEvent:
        cluster = self._site.clusters[alarm.cluster]
        node = next(sensor.node for sensor in cluster.sensors if sensor.name == alarm.sensor)
        tuning: StreamInfo | None = next((feed.tunings[node] for feed in self.feeds if node in feed.tunings), None)
        if tuning is None:
            return alarm
        stretch = (tuning.sample_rate or 1) / (self._site.nodes[node].sample_rate or 1)
        offset = (alarm.frequency_offset or 0.0) * stretch
        return msgspec.structs.replace(
            alarm,
            frequency=tuning.center_frequency and tuning.center_frequency + offset,
            frequency_offset=alarm.frequency_offset and offset,
            bandwidth=alarm.bandwidth and alarm.bandwidth * stretch,
        )
