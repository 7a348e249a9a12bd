"""From blocks of IQ to blocks of energy."""

import math

import numpy as np

from sdrqd.common.arrays import Array, Float32
from sdrqd.common.blocks import EnergyBlock, Flag, IqBlock, StreamInfo
from sdrqd.common.errors import InputError
from sdrqd.node.energy_kernels import remove_dc, sub_band_sums, whole_band_sums


def _tuning(info: StreamInfo) -> tuple[float | None, ...]:
    return info.sample_rate, info.center_frequency, info.gain_db


class Reducer:
    """Mean power in each band and slot, relative to full scale where that is known, with DC removed.

    Sample 0 of an epoch lies at time `offset`, and slot n starts at time n / slot_rate. Band k is centred
    (k - bands // 2) * sample_rate / bands from the tuning. A slot uses the whole FFT frames that fit in it, and a
    slot that lacks any of them is left out. The result does not depend on how the input is cut into blocks.
    """

    def __init__(self, slot_rate: float, bands: int, offset: float = 0.0) -> None:
        self._slot_rate, self._bands, self._offset = slot_rate, bands, offset
        bits = bands.bit_length() - 1
        self._reversed_bits = np.array([int(f"{k:0{bits}b}"[::-1], 2) for k in range(bands)])
        self._info: StreamInfo | None = None
        self._expected = (0, 0)  # epoch and sample at which the next block should begin
        self._rest: Array | None = None  # samples of the slot that is not yet complete
        self._next_slot: int | None = None
        self._dc_trackers = np.zeros((0, 4))
        self._flags, self._clipped = Flag.NONE, 0

    def push(self, block: IqBlock) -> EnergyBlock | None:
        """The slots that this block completes, numbered within its epoch."""
        info = block.info
        per_slot = (info.sample_rate or 0) / self._slot_rate
        frames = int(per_slot * (1 + 1e-9)) // self._bands
        if frames < 1:
            raise InputError(f"a slot holds fewer than {self._bands} sample(s); lower slot_rate or bands")
        samples, first_sample = self._join(block)
        self._note_clipping(block)

        origin = self._offset * self._slot_rate
        slots = np.arange(
            math.floor(first_sample / per_slot + origin) if self._next_slot is None else self._next_slot,
            math.ceil((first_sample + samples.shape[1]) / per_slot + origin) + 2,
        )
        starts = np.floor((slots - origin) * per_slot + 0.5).astype(np.int64) - first_sample
        begin, end = np.searchsorted(starts, [0, samples.shape[1] - frames * self._bands + 1])
        end = max(begin, end)
        self._next_slot = int(slots[end])
        self._rest = samples[:, min(starts[end], samples.shape[1]) :].copy()
        if end == begin:
            return None
        energy = self._reduce(samples, starts[begin:end], frames, info)
        result = EnergyBlock(energy, int(slots[begin]), self._flags, self._clipped)
        self._flags, self._clipped = Flag.NONE, 0
        return result

    def _join(self, block: IqBlock) -> tuple[Array, int]:
        """The block's samples after those left over, unless a gap or a retune lies between."""
        retuned = self._info is not None and _tuning(block.info) != _tuning(self._info)
        if self._info is None or retuned:
            self._dc_trackers = np.zeros((block.samples.shape[0], 4))
        if retuned:
            self._flags |= Flag.RETUNED
        if self._info is not None and block.epoch != self._expected[0]:
            self._flags |= Flag.OVERFLOW
        if retuned or (block.epoch, block.first_sample) != self._expected:
            self._rest = self._next_slot = None
        self._info, self._expected = block.info, (block.epoch, block.first_sample + block.samples.shape[1])
        if self._rest is None or not self._rest.size:
            return block.samples, block.first_sample
        return np.concatenate([self._rest, block.samples], axis=1), block.first_sample - self._rest.shape[1]

    def _note_clipping(self, block: IqBlock) -> None:
        if block.info.full_scale is None or not block.samples.size:
            return
        zero, limit = float(_zero_of(block.samples)), 0.99 * block.info.full_scale
        high, low = zero + limit, zero - limit
        if block.samples.dtype.kind != "f":  # integer bounds keep the comparison in the samples' own type
            high, low = math.ceil(high), math.floor(low)
        if block.samples.max() >= high or block.samples.min() <= low:
            self._clipped += int(np.count_nonzero(block.samples >= high) + np.count_nonzero(block.samples <= low))
            self._flags |= Flag.CLIPPED

    def _reduce(self, samples: Array, starts: Array, frames: int, info: StreamInfo) -> Float32:
        bands, zero = self._bands, _zero_of(samples)
        power = np.zeros((samples.shape[0], bands, starts.size))
        for channel, tracker in enumerate(self._dc_trackers):
            values = np.ascontiguousarray(samples[channel]).reshape(-1)
            values.flags.writeable = False  # one compiled version serves writable and read-only input
            dc = np.zeros((2, starts.size))
            if bands == 1:
                whole_band_sums(values, zero, starts, frames, power[channel], dc)
            else:
                sub_band_sums(values, zero, starts, frames, self._reversed_bits, power[channel], dc)
            remove_dc(power[channel, 0], dc, frames, tracker)
        total = power.sum(axis=1) / (frames * bands**2)
        if info.resolution is not None and np.median(total, axis=1).min() < 0.5 * info.resolution**2:
            self._flags |= Flag.QUANTISED
        power *= 1 / (frames * (bands * (info.full_scale or 1)) ** 2)
        broken = ~np.isfinite(total)
        if broken.any():
            self._flags |= Flag.NON_FINITE
            power.transpose(0, 2, 1)[broken] = np.nan
        return np.roll(power.astype(np.float32), bands // 2, axis=1)


def _zero_of(samples: Array) -> np.float32:
    return np.float32(127.5 if samples.dtype == np.uint8 else 0)
