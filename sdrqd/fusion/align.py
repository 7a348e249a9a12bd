"""Put blocks from several nodes side by side as frames."""

from collections import deque
from dataclasses import replace

import numpy as np

from sdrqd.common.blocks import EnergyBlock, Flag, Frame
from sdrqd.site import Cluster

_VALUES_PER_FRAME = 1 << 19  # small enough to stay in cache from here to the detector


class Aligner:
    """Holds each node's blocks until the caller says how far to go. Whatever is missing by then is absent."""

    def __init__(self, cluster: Cluster, first_slot: int = 0) -> None:
        self.next_slot = first_slot
        self.max_frame_slots = max(1, _VALUES_PER_FRAME // (len(cluster.sensors) * cluster.bands))
        self._cluster, self._rows = cluster, cluster.rows()
        self._queues: dict[str, deque[EnergyBlock]] = {node: deque() for node in self._rows}
        self._ends = dict.fromkeys(self._rows, first_slot)
        self._retuned: set[str] = set()
        self._positions = None
        if any(sensor.moving for sensor in cluster.sensors):
            self._positions = np.array([sensor.position or (np.nan, np.nan) for sensor in cluster.sensors])

    def end_of(self, node: str) -> int:
        """The slot after the last one that this node has delivered."""
        return self._ends[node]

    def earliest_queued(self) -> int | None:
        return min((queue[0].first_slot for queue in self._queues.values() if queue), default=None)

    def put(self, node: str, block: EnergyBlock) -> int:
        """Queue a block. Returns how many of its slots were dropped for being late or repeated."""
        fresh = block.part(max(self.next_slot, self._ends[node]), block.end_slot)
        if block.flags & Flag.RETUNED:
            self._retuned.add(node)  # the retune outlives slots that came too late
        if fresh.energy.shape[2]:
            if node in self._retuned:
                self._retuned.remove(node)
                fresh = replace(fresh, flags=fresh.flags | Flag.RETUNED)
            self._queues[node].append(fresh)
            self._ends[node] = fresh.end_slot
        return int(block.energy.shape[2] - fresh.energy.shape[2])

    def take(self, until: int) -> Frame | None:
        """The next frame, which ends at `until` or sooner; None once `until` is reached."""
        if until <= self.next_slot:
            return None
        # A long silence is skipped, not filled in: slots between frames count as absent.
        start, queued = self.next_slot, self.earliest_queued()
        earliest = until - 1 if queued is None else min(queued, until - 1)
        if earliest - start > self.max_frame_slots:
            start = earliest
        stop = self._first_retune(start, min(until, start + self.max_frame_slots))
        energy = np.empty((len(self._cluster.sensors), self._cluster.bands, stop - start), np.float32)
        flags = np.zeros(len(energy), np.uint8)
        for node, rows in self._rows.items():
            queue, filled = self._queues[node], 0
            while queue and queue[0].first_slot < stop:
                block = queue.popleft()
                if block.end_slot > stop:
                    queue.appendleft(block.part(stop, block.end_slot))
                begin, end = block.first_slot - start, min(block.end_slot, stop) - start
                if begin > filled:
                    energy[rows, :, filled:begin] = np.nan
                energy[rows, :, begin:end] = block.energy[:, :, : end - begin]
                filled = end
                if block.flags:
                    flags[rows] |= int(block.flags)
                if self._positions is not None and block.position is not None:
                    self._positions[rows] = block.position
            if filled < stop - start:
                energy[rows, :, filled:] = np.nan
        self.next_slot = stop
        return Frame(energy, start, flags, None if self._positions is None else self._positions.copy())

    def _first_retune(self, start: int, stop: int) -> int:
        """A retune must open a frame, because a frame's flags speak of its first slot."""
        for queue in self._queues.values():
            for block in queue:
                if block.first_slot >= stop:
                    break
                if block.first_slot > start and block.flags & Flag.RETUNED:
                    stop = block.first_slot
        return stop
