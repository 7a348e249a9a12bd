"""Compiled loops from interleaved I and Q values to power sums for each slot."""

import numpy as np

from sdrqd.common.arrays import Array, Float32, Float64
from sdrqd.common.jit import VECTOR_MATH, kernel

_TILE = 136  # frames transformed side by side; not a power of two, so that rows do not share cache sets


@kernel(fastmath=VECTOR_MATH)
def whole_band_sums(values: Array, zero: np.float32, starts: Array, length: int, power: Float64, dc: Float64) -> None:
    """Sum |x|^2 into power[0, slot], and I and Q into dc[:, slot], over `length` samples from each start."""
    for slot in range(starts.size):
        for first in range(0, length, 4096):  # float32 sums stay accurate over a piece this long
            count = min(4096, length - first)
            piece = values[2 * (starts[slot] + first) : 2 * (starts[slot] + first + count)]
            squares = sum_i = sum_q = np.float32(0)
            for n in range(count):
                i = np.float32(piece[2 * n]) - zero
                q = np.float32(piece[2 * n + 1]) - zero
                squares += i * i + q * q
                sum_i += i
                sum_q += q
            power[0, slot] += squares
            dc[0, slot] += sum_i
            dc[1, slot] += sum_q


@kernel(fastmath=VECTOR_MATH)
def _transform(real: Float32, imag: Float32, count: int, cosine: Float32, sine: Float32) -> None:
    """Radix-2 FFT down each of `count` columns, whose rows are in bit-reversed order."""
    bands = real.shape[0]
    half = 1
    while half < bands:
        for group in range(0, bands, 2 * half):
            for k in range(half):
                c, s = cosine[k * (bands // (2 * half))], sine[k * (bands // (2 * half))]
                top_i, top_q = real[group + k], imag[group + k]
                low_i, low_q = real[group + k + half], imag[group + k + half]
                for n in range(count):
                    i, q = top_i[n], top_q[n]
                    turned_i = c * low_i[n] + s * low_q[n]
                    turned_q = c * low_q[n] - s * low_i[n]
                    top_i[n], top_q[n] = i + turned_i, q + turned_q
                    low_i[n], low_q[n] = i - turned_i, q - turned_q
        half *= 2


@kernel(fastmath=VECTOR_MATH)
def sub_band_sums(
    values: Array, zero: np.float32, starts: Array, frames: int, reversed_bits: Array, power: Float64, dc: Float64
) -> None:
    """Sum |X_k|^2 into power[k, slot], and X_0 into dc[:, slot], over `frames` unwindowed FFTs from each start."""
    bands = reversed_bits.size
    cosine, sine = np.empty(bands, np.float32), np.empty(bands, np.float32)
    for k in range(bands):
        cosine[k], sine[k] = np.cos(2 * np.pi * k / bands), np.sin(2 * np.pi * k / bands)
    real, imag = np.empty((bands, _TILE), np.float32), np.empty((bands, _TILE), np.float32)
    offsets = np.empty(_TILE, np.uint64)
    slot = frame = 0
    while slot < starts.size:
        tile_slot, tile_frame, count = slot, frame, 0
        while count < _TILE and slot < starts.size:
            offsets[count] = 2 * (starts[slot] + frame * bands)
            count += 1
            frame += 1
            if frame == frames:
                slot, frame = slot + 1, 0
        for k in range(bands):
            row_i, row_q, shifted = real[reversed_bits[k]], imag[reversed_bits[k]], values[2 * k :]
            for n in range(count):
                row_i[n] = np.float32(shifted[offsets[n]]) - zero
                row_q[n] = np.float32(shifted[offsets[n] + np.uint64(1)]) - zero
        _transform(real, imag, count, cosine, sine)
        first = 0
        while first < count:
            last = min(count, first + frames - tile_frame)
            span = range(np.uint64(first), np.uint64(last))
            for k in range(bands):
                squares = np.float32(0)
                for m in span:
                    squares += real[k, m] * real[k, m] + imag[k, m] * imag[k, m]
                power[k, tile_slot] += squares
            for m in span:
                dc[0, tile_slot] += real[0, m]
                dc[1, tile_slot] += imag[0, m]
            first, tile_slot, tile_frame = last, tile_slot + 1, 0


@kernel()
def remove_dc(power: Float64, dc: Float64, terms: int, tracker: Float64) -> None:
    """Turn sums of |X_0|^2 into sums of |X_0 - offset|^2. `tracker` holds I, Q, spread and the slots seen.

    The offset follows past slots slowly and by limited steps, so a carrier that comes on at 0 Hz is still seen.
    """
    for slot in range(power.size):
        if not np.isfinite(power[slot]):
            continue
        mean_i, mean_q = dc[0, slot] / terms, dc[1, slot] / terms
        scatter = max(power[slot] - terms * (mean_i**2 + mean_q**2), 0.0)
        if tracker[3] == 0:
            tracker[0], tracker[1] = mean_i, mean_q
        error_i, error_q = mean_i - tracker[0], mean_q - tracker[1]
        squared_error = error_i**2 + error_q**2
        power[slot] = scatter + terms * squared_error
        tracker[3] = min(tracker[3] + 1, 1024)
        limited = squared_error if tracker[3] < 8 or tracker[2] == 0 else min(squared_error, 9 * tracker[2])
        step = np.sqrt(limited / squared_error) / tracker[3] if squared_error > 0 else 0.0
        tracker[0] += step * error_i
        tracker[1] += step * error_q
        tracker[2] += (limited - tracker[2]) / tracker[3]
