"""What the feeds of radios and of stored sources share: the way from a block of energies to the link."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdrqd.common.blocks import EnergyBlock, Flag, IqBlock, StreamInfo
from sdrqd.node.energy import Reducer
from sdrqd.node.link import Link
from sdrqd.site import Node, Site
from sdrqd.sources.base import Source
from sdrqd.wire.messages import Alarm, Tuning, Welcome

_MESSAGES_PER_SECOND = 2000  # from all nodes together, which takes a small part of fusion's core


class Feed:
    """`run` has a thread to itself. It sets `ready` once it can keep pace, and the node then joins fusion."""

    def __init__(self, site: Site, node: Node, source: Source, link: Link, warn: Callable[[str, str], None]) -> None:
        self.site, self.node, self.source, self.link, self.warn = site, node, source, link, warn
        self.ready, self.stop = threading.Event(), threading.Event()
        shortest = 0.02 if source.live else 0.005
        self.block_seconds = site.fusion.block_duration or min(
            max(shortest, len(site.node) / _MESSAGES_PER_SECOND), 0.1
        )
        self._places = None
        self._snapshots = None
        self._snapshots_lock = threading.Lock()

    def run(self) -> None:
        """Return when the source has ended, or `stop` is set."""
        raise NotImplementedError

    def warm_up(self, sample_type: "np.typing.DTypeLike") -> None:
        """Compile for this type of sample; fusion may yet choose the bands."""
        samples = np.zeros((1, 256, 2), sample_type)
        for bands in (1, 16):
            Reducer(1.0, bands).push(IqBlock(samples, 0, StreamInfo(64.0, full_scale=1.0, resolution=1.0)))

    def send(self, block: EnergyBlock, info: StreamInfo, welcome: Welcome) -> None:
        if not np.isfinite(block.energy.max()):
            energy = np.where(np.isfinite(block.energy), block.energy, np.float32(np.nan))
            block = replace(block, energy=energy, flags=block.flags | Flag.NON_FINITE)
        if self._places is not None:
            seconds = block.first_slot / welcome.slot_rate
            block = replace(block, position=self._places.at(seconds, self.link.start_utc + seconds))
        self.link.send_energy(block, Tuning(info.sample_rate, info.center_frequency, info.gain_db), welcome.run)

    def keep_iq(self, block: IqBlock, epoch_start: float) -> None:
        if self._snapshots is not None:
            with self._snapshots_lock:
                self._snapshots.push(block, epoch_start)

    def tend_snapshots(self, alarms: list[Alarm]) -> None:
        if self._snapshots is None:
            return
        with self._snapshots_lock:
            for alarm in alarms:
                self._snapshots.request(alarm.event, alarm.start_utc)
            for warning in self._snapshots.take_warnings():
                self.warn(warning.code, warning.message)

    def close(self) -> None:
        if self._places is not None:
            self._places.close()
        if self._snapshots is not None:
            with self._snapshots_lock:
                self._snapshots.close()
            self.tend_snapshots([])
