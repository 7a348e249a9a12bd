"""Fusion for a replay, where the nodes are in the same process and the data has an end."""

import threading
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from msgspec.structs import replace

from sdrqd.common.errors import InputError
from sdrqd.common.events import AlarmEvent, Event, NodeEvent, WarningEvent
from sdrqd.common.sink import Sink
from sdrqd.fusion.engine import Engine
from sdrqd.runs.stored.feed import ClusterFeed
from sdrqd.site import Site

if TYPE_CHECKING:
    from sdrqd.node.snapshots.ring import Snapshots


class ReplayEngine(Engine):
    """Passes alarms back to the nodes, as the network does in a live run, and follows their retunes."""

    def __init__(self, site: Site, sinks: Sequence[Sink], recorded_utc: float | None, stop: threading.Event) -> None:
        """`recorded_utc` is the POSIX time of time 0, which only IQ snapshots show."""
        super().__init__(site, sinks)
        self.feeds: list[ClusterFeed] = []
        self.snapshots: list[Snapshots] = []
        self._recorded_utc, self._stop = recorded_utc, stop
        self._too_short = 0  # clusters

    def emit(self, event: Event) -> None:
        # Once the run is stopped, streams end though their recordings have not.
        if not (isinstance(event, NodeEvent) and event.state == "down" and self._stop.is_set()):
            super().emit(event)

    def _publish(self, event: Event) -> None:
        if isinstance(event, AlarmEvent):
            event = self._at_present_tuning(event)
            for snapshots in self.snapshots:
                snapshots.request(event, self._recorded_utc)
        elif isinstance(event, WarningEvent) and event.code == "too-short":
            self._too_short += 1
        super()._publish(event)

    def end_step(self) -> None:
        self._report_snapshot_troubles()
        self.publish_status(counters=self._counters())

    def conclude(self) -> None:
        for snapshots in self.snapshots:
            snapshots.close()
        self._report_snapshot_troubles()
        self.finish(self._counters())

    def require_enough_data(self, start: float) -> None:
        """A run that never watched must not pass for a quiet one."""
        if start and not self._spans:
            raise InputError(f"the start, {start:g} s, leaves no data to replay; lower it")
        if not self.alarms and (not self._spans or self._too_short >= len(self.feeds)):
            raise InputError(
                "the data is too short to learn the noise from, so no emitter could have been found; "
                "replay a longer stretch"
            )

    def _counters(self) -> Counter[str]:
        return sum((feed.counters for feed in self.feeds), Counter())

    def _report_snapshot_troubles(self) -> None:
        for snapshots in self.snapshots:
            for warning in snapshots.take_warnings():
                self.emit(replace(warning, time=self.time))

    def _at_present_tuning(self, alarm: AlarmEvent) -> AlarmEvent:
        cluster = self._site.clusters[alarm.cluster]
        node = next(sensor.node for sensor in cluster.sensors if sensor.name == alarm.sensor)
        tuning = next((feed.tunings[node] for feed in self.feeds if node in feed.tunings), None)
        if tuning is None:
            return alarm
        stretch = (tuning.sample_rate or 1) / (self._site.nodes[node].sample_rate or 1)
        offset = (alarm.frequency_offset or 0.0) * stretch
        return replace(
            alarm,
            frequency=tuning.center_frequency and tuning.center_frequency + offset,
            frequency_offset=alarm.frequency_offset and offset,
            bandwidth=alarm.bandwidth and alarm.bandwidth * stretch,
        )
