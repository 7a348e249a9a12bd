"""From recorded energies to the recursion's input: over the highest plausible floor, with impulses cut off."""

import math

import numpy as np

from sdrqd.common.arrays import Array, Float32
from sdrqd.common.jit import kernel
from sdrqd.fusion.noise.guard import NO_CAP
from sdrqd.fusion.noise.state import Record
from sdrqd.fusion.noise.windows import whiten

_BANDS_TO_TELL_IMPULSES = 12
_IMPULSE_CREST = 24.0  # an impulse's highest band over its quieter half, at most
_RARE_IMPULSES = 2e-4  # share of slots


@kernel()
def _impulse_level(rows: Float32, at: int, channels: Array, level: Float32, other: Float32) -> None:
    """The most that an impulse could add to a narrow group. It fills the band, so the quieter half gives it away."""
    bands, whole = len(rows), channels[-1]
    whiten(rows, at, 0, bands // 2, channels, level)
    whiten(rows, at, bands // 2, bands, channels, other)
    quiet = np.float32(whole.guard + 2 * math.sqrt(2 * whole.variance))
    for t in range(level.size):
        excess = (level[t] if level[t] < other[t] else other[t]) - quiet
        level[t] = np.float32(_IMPULSE_CREST) * excess if excess > 0 else np.float32(0)


@kernel()
def _cap(row: Float32, channel: Record) -> None:
    gain, cap = np.float32(1 / channel.guard), np.float32(channel.cap)
    for t in range(row.size):
        value = row[t] * gain
        row[t] = cap if value > cap else value


@kernel()
def _cap_narrow(row: Float32, channel: Record, impulse: Float32) -> None:
    """What an impulse cannot explain passes the cap, so one slot of a narrow emitter can raise an alarm."""
    gain, cap, largest = np.float32(1 / channel.guard), np.float32(channel.cap), np.float32(NO_CAP)
    for t in range(row.size):
        value, own = row[t] * gain, (row[t] - impulse[t]) * gain
        top = (own if own < largest else largest) if own > cap else cap
        row[t] = top if value > top else value


@kernel()
def normalise(ring: Float32, at: int, spans: Array, sensors: Array, channels: Array, out: Float32) -> None:
    """Fill out[channel, slot] with capped energies over the highest plausible floor; NaN for a sensor that learns."""
    narrow = ring.shape[1] // 4 if ring.shape[1] >= _BANDS_TO_TELL_IMPULSES else 0
    impulse, scratch = np.empty(out.shape[1], np.float32), np.empty(out.shape[1], np.float32)
    for sensor in range(sensors.size):
        if narrow and sensors[sensor].needed <= 0:
            _impulse_level(ring[sensor], at, channels[sensor], impulse, scratch)
        for group in range(len(spans)):
            row, channel = out[sensor * len(spans) + group], channels[sensor, group]
            if sensors[sensor].needed > 0:
                for t in range(row.size):
                    row[t] = np.nan
                continue
            whiten(ring[sensor], at, spans[group, 0], spans[group, 1], channels[sensor], row)
            if spans[group, 1] - spans[group, 0] <= narrow and channel.impulses < _RARE_IMPULSES:
                _cap_narrow(row, channel, impulse)
            else:
                _cap(row, channel)


@kernel()
def quell_surges(out: Float32, channels: Array, run: int, longest: int) -> int:
    """An impulse that several sensors hear counts once: for its first `longest` slots, all but one are absent.

    `run` is how long a surge has lasted before these slots; the same is returned for the next.
    """
    sensors, groups = channels.shape
    capped = np.zeros(out.shape[1], np.int32)
    for sensor in range(sensors):
        row, cap = out[(sensor + 1) * groups - 1], np.float32(channels[sensor, groups - 1].cap)
        for t in range(row.size):
            capped[t] += row[t] >= cap
    for t in range(capped.size):
        run = run + 1 if capped[t] > 1 else 0
        if 0 < run <= longest:
            spared = False
            for sensor in range(sensors):
                if not spared and out[(sensor + 1) * groups - 1, t] >= np.float32(channels[sensor, groups - 1].cap):
                    spared = True
                    continue
                for group in range(groups):
                    if out[sensor * groups + group, t] <= np.float32(channels[sensor, group].cap):
                        out[sensor * groups + group, t] = np.nan
    return run
