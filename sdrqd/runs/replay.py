"""A site of recordings or synthetic sources, through the whole pipeline in one process."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from sdrqd.common.blocks import EnergyBlock, Frame, IqBlock
from sdrqd.common.errors import InputError
from sdrqd.common.events import NodeEvent
from sdrqd.common.sink import Sink
from sdrqd.fusion.align import Aligner
from sdrqd.fusion.engine import Engine
from sdrqd.node.energy import Reducer
from sdrqd.runs.prepare import complete_site, open_recordings
from sdrqd.site import Cluster, Node, Site
from sdrqd.sources.base import Source
from sdrqd.sources.open import open_source

_SLOTS_PER_STEP = 8192
_QUIET_SCENE_SECONDS = 10.0


@dataclass(frozen=True)
class ReplayOptions:
    start: float = 0.0
    duration: float | None = None
    speed: float | None = None  # times real time; None is as fast as it goes
    status_interval: float | None = None  # seconds of data between snapshots; None picks one
    stop: threading.Event = field(default_factory=threading.Event)


class Replay:
    """Open a site's sources; then `run` it once. `site` is the site as completed by its recordings."""

    def __init__(
        self, site: Site, options: ReplayOptions | None = None, recordings: Mapping[str, Source] | None = None
    ) -> None:
        """`recordings` are the file sources by node name, if they are open already."""
        self.options = options or ReplayOptions()
        for node in site.node:
            if node.kind not in ("file", "synthetic", None):
                raise InputError(f"node {node.name!r} is a live radio, which cannot be replayed; use `sdrqd up`")
        recordings = open_recordings(site) if recordings is None else recordings
        self.site = complete_site(site, {name: source.info for name, source in recordings.items()})
        self.sources = {
            name: recordings.get(name) or open_source(self.site, node) for name, node in self.site.nodes.items()
        }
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
        options = self.options
        engine = Engine(self.site, sinks)
        counters: Counter[str] = Counter()
        step = self._step_seconds(engine.wants_status)
        feeds = [_ClusterFeed(self, cluster, step, engine, counters) for cluster in self.site.clusters.values()]
        engine.start()
        engine.time = reached = options.start
        began = time.monotonic()
        try:
            while feeds and reached < self.end and not options.stop.is_set():
                reached = max(reached + step, min(feed.next_data_time() for feed in feeds))
                reached = min(reached, self.end)
                for feed in feeds:
                    for frame in feed.frames_until(reached):
                        engine.process(feed.cluster.name, frame)
                feeds = [feed for feed in feeds if not feed.exhausted]
                engine.publish_status(counters=counters)
                yield reached
                if options.speed:
                    options.stop.wait(began + (reached - options.start) / options.speed - time.monotonic())
        finally:
            engine.finish(counters)

    def _end_time(self) -> float:
        ends = [
            (node.start_offset or 0) + (math.inf if (length := self.sources[name].info.duration) is None else length)
            for name, node in self.site.nodes.items()
            if node.kind == "file"
        ]
        if self.options.duration is not None:
            return min(max(ends, default=math.inf), self.options.start + self.options.duration)
        turns = [emitter.start + (emitter.duration or 0) + 2 for emitter in self.site.emitter]
        return max(ends) if ends else self.site.synthetic.duration or max(turns, default=_QUIET_SCENE_SECONDS)

    def _step_seconds(self, watched: bool) -> float:
        slot = 1 / max(cluster.slot_rate for cluster in self.site.clusters.values())
        step = _SLOTS_PER_STEP * slot
        if self.options.status_interval is not None:
            step = self.options.status_interval
        elif self.options.speed:
            step = min(step, self.options.speed * 0.1)
        elif watched:
            step = min(step, (self.end - self.options.start) / 200)
        return max(step, slot)


def energy_blocks(
    source: Source, node: Node, cluster: Cluster, start: float, block_seconds: float
) -> Iterator[EnergyBlock]:
    """A stored source's energies on the run's slot grid, from time `start` of the run."""
    offset = node.start_offset or 0.0
    reducer = Reducer(cluster.slot_rate, cluster.bands, offset)
    for item in source.blocks(max(start - offset, 0.0), block_seconds):
        if isinstance(item, EnergyBlock):
            yield replace(item, first_slot=item.first_slot + round(offset * cluster.slot_rate))
        elif isinstance(item, IqBlock) and (block := reducer.push(item)):
            yield block


class _ClusterFeed:
    """Reads each of a cluster's nodes just far enough for the next frames."""

    def __init__(self, replay: Replay, cluster: Cluster, step: float, engine: Engine, counters: Counter[str]) -> None:
        start = replay.options.start
        self.cluster, self._engine, self._counters = cluster, engine, counters
        self._aligner = Aligner(cluster, math.ceil(start * cluster.slot_rate - 1e-6))
        self._nodes = list(cluster.rows())
        self._streams = {
            name: energy_blocks(replay.sources[name], replay.site.nodes[name], cluster, start, step)
            for name in self._nodes
        }
        self._up: set[str] = set()

    @property
    def exhausted(self) -> bool:
        return not self._streams and self._aligner.next_slot >= self._last_slot()

    def next_data_time(self) -> float:
        """Lets the run leap over a gap between recordings."""
        return (self._aligner.earliest_queued() or 0) / self.cluster.slot_rate

    def frames_until(self, end_time: float) -> Iterator[Frame]:
        aligner, until = self._aligner, math.floor(end_time * self.cluster.slot_rate + 1e-6)
        for name in list(self._streams):
            while name in self._streams and aligner.end_of(name) < until:
                self._read(name)
        while frame := aligner.take(until if self._streams else min(until, self._last_slot())):
            yield frame

    def _read(self, name: str) -> None:
        block = next(self._streams[name], None)
        if block is None:
            del self._streams[name]
            return
        if name not in self._up:
            self._up.add(name)
            self._engine.emit(NodeEvent(name=name, state="up", time=max(block.first_slot, 0) / self.cluster.slot_rate))
        self._aligner.put(name, block)
        if block.clipped:
            self._counters["clipped_values"] += block.clipped

    def _last_slot(self) -> int:
        return max(map(self._aligner.end_of, self._nodes))
