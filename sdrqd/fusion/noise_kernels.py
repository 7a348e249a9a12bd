"""Compiled loops that learn the noise from windows of past slots, and normalise new slots by it."""

import math
from typing import Any

import numpy as np

from sdrqd.common.arrays import Array, Float32, Float64
from sdrqd.common.jit import VECTOR_MATH, kernel
from sdrqd.fusion.guard import LARGEST_RATIO, Rules, energy_cap, floor_guard, floor_memory

Record = Any

QUICKEST_PACE = 8  # slots
_BATCH = 16
_SEED_SLOTS = 16
_LEAST_SLOTS = 8
_VARIANCE_MEMORY = 8192.0  # slots
_WANDER_MEMORY = 64.0  # windows
_COMMON_SLOTS = 128  # of each window, for the correlation between sensors
_SMALLEST_FLOOR = 1e-37
_SMALLEST_VARIANCE = 1e-9
_SMALLEST_DROP = 0.07  # a smaller fall of the floor is followed, not learned afresh
_PEAK_HEADROOM = 1.5
_EMITTER_WANDER = 0.008  # assumed of a steady emitter's power, until it is measured


@kernel()
def _whiten(rows: Float32, at: int, first: int, stop: int, channels: Array, out: Float32) -> None:
    """The mean over bands `first` to `stop` of energy over floor. A band with no floor counts as noise."""
    started = False
    for band in range(first, stop):
        row, floor = rows[band, at : at + out.size], channels[band].floor
        scale = np.float32(1 / (floor * (stop - first)) if floor > 0 else 0)
        rest = np.float32(0 if floor > 0 else 1 / (stop - first))
        if started:
            for t in range(out.size):
                out[t] += row[t] * scale + rest
        else:
            for t in range(out.size):
                out[t] = row[t] * scale + rest
        started = True


@kernel()
def normalise(ring: Float32, at: int, spans: Array, sensors: Array, channels: Array, out: Float32) -> None:
    """Fill out[channel, slot] with capped energies over the highest plausible floor; NaN for a sensor that learns."""
    for sensor in range(sensors.size):
        for group in range(len(spans)):
            row, channel = out[sensor * len(spans) + group], channels[sensor, group]
            if sensors[sensor].needed > 0:
                row[:] = np.nan
                continue
            _whiten(ring[sensor], at, spans[group, 0], spans[group, 1], channels[sensor], row)
            gain, cap = np.float32(1 / channel.guard), np.float32(channel.cap)
            for t in range(row.size):
                value = row[t] * gain
                row[t] = cap if value > cap else value


@kernel(fastmath=VECTOR_MATH)
def _moments(values: Float32, cap: float, outlier: float) -> tuple[float, float, float, float, float]:
    """Cap `values` and subtract 1. Returns their mean, mean square, lag product, batch variance and outlier share."""
    top, far, one = np.float32(cap), np.float32(outlier), np.float32(1)
    total = squares = lag = outliers = np.float32(0)
    for t in range(values.size):
        outliers += one if values[t] > far else np.float32(0)
        excess = (top if values[t] > top else values[t]) - one
        values[t] = excess
        total += excess
        squares += excess * excess
    later = values[1:]
    for t in range(later.size):
        lag += values[t] * later[t]
    batches, batch_total, batch_squares = values.size // _BATCH, 0.0, 0.0
    for batch in range(batches):
        part, part_sum = values[batch * _BATCH :], np.float32(0)
        for t in range(_BATCH):
            part_sum += part[t]
        batch_total += part_sum
        batch_squares += float(part_sum) ** 2
    spread = (batch_squares - batch_total**2 / batches) / ((batches - 1) * _BATCH) if batches > 1 else 0.0
    count = float(values.size)
    return total / count, squares / count, lag / (count - 1), spread, outliers / count


@kernel(fastmath=VECTOR_MATH)
def _count_equal(row: Float32, value: np.float32) -> tuple[int, int]:
    """How many slots equal `value`, and how many hold energy: neither zero nor absent."""
    equal = lit = np.int32(0)
    for t in range(row.size):
        equal = np.int32(equal + np.int32(row[t] == value))
        lit = np.int32(lit + np.int32(row[t] > 0))
    return int(equal), int(lit)


@kernel()
def _gather(rows: Float32, start: int, stop: int, window: Float32) -> tuple[int, int]:
    """Copy a span of the ring without its absent and all-zero slots. Returns how many are left, and how many zero."""
    at, count = start % rows.shape[1], stop - start
    head = min(count, rows.shape[1] - at)
    for band in range(len(rows)):
        source, target, wrapped = rows[band, at:], window[band], window[band, head:]
        for t in range(head):
            target[t] = source[t]
        for t in range(count - head):
            wrapped[t] = rows[band, t]
    if _count_equal(window[0, :count], np.float32(0))[1] == count:
        return count, 0
    kept = zeros = 0
    for t in range(count):
        total = 0.0
        for band in range(len(rows)):
            total += window[band, t]
            window[band, kept] = window[band, t]
        kept += total > 0
        zeros += total == 0
    return kept, zeros


@kernel()
def _capped_mean(row: Float32, cap: float) -> float:
    total = 0.0
    for value in row:
        total += min(value, cap)
    return total / row.size


@kernel()
def _extremes(row: Float32) -> tuple[float, float]:
    """The peak, and the level past which a slot is an outlier, judged without the two highest."""
    peak = second = third = 0.0
    for value in row:
        if value > third:
            third, second, peak = min(value, second), max(second, min(value, peak)), max(value, peak)
    return peak, 5 * third - 4 * _capped_mean(row, third)


@kernel()
def _restart(sensor: Record, channels: Array, now: int, needed: float, settling: bool) -> None:
    """Forget one sensor's floors. While `settling`, what it knew serves to tell a keyed emitter from noise."""
    for channel in channels:
        if sensor.needed <= 0 and not channel.keyed:
            channel.before, channel.variance_before = channel.floor, channel.variance
        channel.peak = channel.keyed = channel.calm = channel.batches = 0
    sensor.settling = settling and channels[0].variance_before > 0
    sensor.cursor, sensor.needed = now, needed
    sensor.averaged = sensor.seen = sensor.known = 0


@kernel()
def settle(sensors: Array, channels: Array, now: int, needed: float) -> None:
    for index in range(sensors.size):
        _restart(sensors[index], channels[index], now, needed, True)


@kernel()
def _inflation(channel: Record) -> float:
    """The long-run variance over that of one slot: from the lag-1 correlation, or from batches if they say more."""
    variance = max(channel.variance, _SMALLEST_VARIANCE)
    correlation = min(max(channel.lag / variance, 0.0), 0.98)
    batches = channel.batch / variance * (1 - 2 / math.sqrt(channel.batches)) if channel.batches > 4 else 0.0
    return float(max((1 + correlation) / (1 - correlation), batches))


@kernel()
def _learn_channel(sensor: Record, channel: Record, values: Float32, limit: float, rules: Rules) -> tuple[float, bool]:
    """Learn from one window of whitened energies. Returns their mean less 1, and whether the floor has dropped."""
    count, armed = values.size, sensor.needed <= 0
    outlier = channel.guard * energy_cap(channel.long_run, 0.0, rules) if armed else limit
    miss, square, lag, batch, outliers = _moments(values, channel.guard * channel.cap if armed else limit, outlier)
    if sensor.seen and not sensor.settling:
        chance = channel.variance * _inflation(channel) * (1 / count + 1 / sensor.averaged)
        own = 16 * max(square - miss**2, 0.0) * (1 / count + 1 / sensor.averaged)
        if -miss > max(_SMALLEST_DROP, 6 * math.sqrt(min(chance, own) + max(channel.wander, 0.0))):
            return miss, True
        share = 1 / min(sensor.windows + 4, _WANDER_MEMORY)
        largest = max(9 * (chance + max(channel.wander, 0.0)), rules.margin**2)
        chance = min(chance, channel.variance * _inflation(channel) * 2 / min(count, rules.step))
        channel.wander += share * (min(miss**2, largest) - chance - channel.wander)
        channel.chance += share * (chance - channel.chance)
    share = count / (sensor.seen + count)
    channel.variance += share * (square - channel.variance)
    channel.lag += share * (lag - channel.lag)
    channel.impulses += share * (outliers - channel.impulses)
    batches = count // _BATCH - 1
    if batches > 0:
        channel.batch += batches / (channel.batches + batches) * (batch - channel.batch)
        channel.batches = min(channel.batches + batches, _VARIANCE_MEMORY / _BATCH)
    return miss, False


@kernel()
def _arm(sensor: Record, channels: Array, spans: Array) -> None:
    """End settling. A band that varies far more than its noise did holds a keyed emitter: its peak is its floor."""
    for group in range(len(spans)):
        channel, (first, stop) = channels[group], spans[group]
        if stop - first == 1:
            doubt = 4 * math.sqrt((2 + 6 * channel.variance_before) / sensor.seen)
            if channel.variance > (1.5 + doubt) * channel.variance_before and channel.floor > 0:
                channel.keyed, channel.floor = 1, _PEAK_HEADROOM * channel.peak
        emitter = 0.0
        for band in channels[first:stop]:
            channel.keyed = max(channel.keyed, band.keyed)
            emitter += max(1 - band.before / band.floor, 0.0) / (stop - first) if band.floor > 0 else 0.0
        channel.wander = max(channel.wander, (_EMITTER_WANDER * emitter) ** 2)
        if channel.keyed:
            channel.variance = channel.variance_before
            channel.lag = channel.batches = channel.impulses = 0
    sensor.settling = 0


@kernel()
def _keying_ended(channel: Record, row: Float32, rules: Rules) -> bool:
    """Whether a keyed band has been steady, or far below its pulses, for so long that the keying has ended."""
    mean, peak = _capped_mean(row, math.inf), _extremes(row)[0]
    square = 0.0
    for value in row:
        square += (value - mean) ** 2
    steady = square < 1.5 * channel.variance_before * mean**2 * row.size
    channel.calm = channel.calm + row.size if steady or 8 * peak < channel.floor else 0
    return bool(channel.calm >= 2 * rules.hold)


@kernel()
def _learn_window(
    sensor: Record, channels: Array, window: Float32, count: int, spans: Array, scratch: Float32, rules: Rules
) -> bool:
    """Returns whether the noise has changed so much that it must be learned afresh."""
    bands, values, changed = len(window), scratch[:count], False
    misses, limits = np.zeros(bands), np.full(bands, LARGEST_RATIO)
    for band in range(bands):
        channel, row = channels[band], window[band, :count]
        if not sensor.seen or sensor.settling or not channel.floor:
            peak, limit = _extremes(row)
            limit = math.inf if sensor.settling else limit
            floor = _capped_mean(row, limit)
            varies = floor > _SMALLEST_FLOOR and _count_equal(row, row[0])[0] < count
            channel.peak = max(channel.peak, peak)
            if not sensor.seen:
                channel.floor, limits[band] = floor * varies, min(limit / floor, LARGEST_RATIO) if varies else 1.0
            elif varies and not channel.floor:
                return True
        elif channel.keyed:
            changed |= _keying_ended(channel, row, rules)
        elif sensor.needed > 0:
            limits[band] = 1 + 8 * math.sqrt(channel.variance) + 8 * channel.variance
    for group in range(len(spans)):
        channel, (first, stop) = channels[group], spans[group]
        if not channel.keyed:
            _whiten(window, 0, first, stop, channels, values)
            limit = limits[first]
            if stop - first > 1 and not sensor.settling:
                limit = min(_extremes(values)[1], LARGEST_RATIO) if sensor.needed > 0 else limit
            miss, dropped = _learn_channel(sensor, channel, values, limit, rules)
            changed |= dropped
            if group < bands:
                misses[group] = miss
    for band in range(bands):
        if channels[band].floor:
            moved = 1 + misses[band] * count / (sensor.averaged + count)
            channels[band].floor = max(channels[band].floor * moved, _SMALLEST_FLOOR)
    memory = floor_memory(channels[-1].variance * _inflation(channels[-1]), rules)
    sensor.averaged = min(sensor.averaged + count, memory - rules.step)
    sensor.windows += sensor.seen > 0
    sensor.seen = min(sensor.seen + count, _VARIANCE_MEMORY)
    sensor.needed -= count
    if sensor.settling and sensor.needed <= 0:
        _arm(sensor, channels, spans)
    return changed


@kernel()
def _is_constant(window: Float32, count: int) -> bool:
    """One band that varies is not enough, where there are several: removing DC from a constant leaves that."""
    varying = 0
    for row in window:
        varying += _count_equal(row[:count], row[count - 1])[0] < count
        if varying > (len(window) > 2):
            return False
    return True


@kernel()
def _pace(sensor: Record, rules: Rules) -> int:
    """Slots between updates: few while a sensor has learned little, so that it arms soon and sharpens fast."""
    if sensor.settling:
        return int(min(max(sensor.needed, _SEED_SLOTS), rules.step))
    return int(min(max(sensor.averaged // 2, QUICKEST_PACE), rules.step))


@kernel()
def next_update(ring: Float32, now: int, sensors: Array, rule_table: Array) -> int:
    rules = rule_table[0]
    pace, anyone = int(rules.step), False
    for index in range(sensors.size):
        sensor = sensors[index]
        if sensor.seen or not np.isnan(ring[index, 0, (now - 1) % ring.shape[2]]):
            anyone = True
            if not sensor.constant:
                pace = min(pace, _pace(sensor, rules))
    return now + pace if anyone else (now // QUICKEST_PACE + 1) * QUICKEST_PACE


@kernel()
def learn(
    ring: Float32,
    now: int,
    spans: Array,
    sensors: Array,
    channels: Array,
    window: Float32,
    scratch: Float32,
    least: float,
    disturbed: bool,
    rule_table: Array,
) -> None:
    """Learn from the slots before `now`; a sensor that takes part leaves out the newest.

    `least` slots make a sensor ready. While an emitter is on, the noise is `disturbed`.
    """
    rules = rule_table[0]
    for index in range(sensors.size):
        sensor = sensors[index]
        delay = _pace(sensor, rules) if sensor.needed <= 0 else 0
        start, stop = max(int(sensor.cursor), now - window.shape[1]), now - delay
        if sensor.known or stop - start <= delay // 2:
            continue
        count, zeros = _gather(ring[index], start, stop, window)
        stuck = count >= (_SEED_SLOTS if not sensor.seen else min(rules.step, 64)) and _is_constant(window, count)
        if stuck or (zeros >= rules.step and count == 0):
            _restart(sensor, channels[index], stop, least, False)
            sensor.constant = 1
        elif count >= (_LEAST_SLOTS if sensor.seen else _SEED_SLOTS):
            sensor.cursor = stop
            if sensor.constant:  # this window may begin with the end of the constant run
                sensor.constant = 0
            elif _learn_window(sensor, channels[index], window, count, spans, scratch, rules):
                wary = disturbed or sensor.seen > 2 * rules.hold + 2 * rules.step
                _restart(sensor, channels[index], now, max(least, rules.hold) if wary else least, wary)


@kernel(fastmath=VECTOR_MATH)
def _add_standardised(values: Float32, cap: float, total: Float32) -> bool:
    """Add `values`, scaled to mean 0 and variance 1, unless some are absent or none vary."""
    miss, square, _, _, _ = _moments(values, cap, cap)
    if not square - miss**2 > _SMALLEST_VARIANCE:
        return False
    scale, mean = np.float32(1 / math.sqrt(square - miss**2)), np.float32(miss)
    for t in range(values.size):
        total[t] += (values[t] - mean) * scale
    return True


@kernel()
def learn_common(
    ring: Float32, start: int, stop: int, spans: Array, sensors: Array, channels: Array, common: Array
) -> None:
    """Measure how much the sensors' noise moves together, on the first slots of a span."""
    at = start % ring.shape[2]
    count = min(stop - start, _COMMON_SLOTS, ring.shape[2] - at)
    if count < _LEAST_SLOTS:
        return
    values, total = np.empty(count, np.float32), np.empty(count, np.float32)
    for group in range(len(spans)):
        total[:], added = 0, 0
        for index in range(sensors.size):
            channel = channels[index, group]
            if sensors[index].seen and not sensors[index].known and not channel.keyed:
                _whiten(ring[index], at, spans[group, 0], spans[group, 1], channels[index], values)
                added += _add_standardised(values, 1 + 6 * math.sqrt(channel.variance) + 6 * channel.variance, total)
        if added > 1:
            square, shared = 0.0, common[group]
            for value in total:
                square += value * value
            shared.ratio += count / (shared.seen + count) * (square / (count * added) - shared.ratio)
            shared.seen = min(shared.seen + count, _VARIANCE_MEMORY)


@kernel()
def set_guards(
    sensors: Array, channels: Array, common: Array, ideal: Float64, assumed: Float64, shape: Float64, rule_table: Array
) -> tuple[int, float, float]:
    """Turn what is learned into bounds. Returns the sensors ready, and the least and most of shape over `assumed`."""
    rules, ready, least, most = rule_table[0], 0, 1.0, 1.0
    for index in range(sensors.size):
        sensor = sensors[index]
        if sensor.needed > 0:
            continue
        ready += 1
        for group in range(common.size):
            channel, shared = channels[index, group], common[group]
            inflation, wander = _inflation(channel), 0.0
            doubt = math.sqrt((2 + 6 * min(channel.variance, 2.0)) * inflation / sensor.seen)
            variance = channel.variance * inflation * (1 + 2 * doubt + 2 * doubt**2)
            channel.long_run = max(variance, 1 / ideal[index, group])
            if sensor.windows:
                doubt = channel.chance * math.sqrt(2 / min(sensor.windows, 2 * _WANDER_MEMORY))
                wander = math.sqrt(max(channel.wander - 2 * doubt, 0.0))
            together = max(shared.ratio * (1 - 2.5 * math.sqrt(2 / shared.seen)), 1.0) if shared.seen else 1.0
            channel.guard = 1 + floor_guard(channel.long_run, sensor.averaged, wander, rules)
            channel.cap = energy_cap(channel.long_run * together, channel.impulses, rules)
            shape[index, group] = 1 / (channel.long_run * together)
            ratio = shape[index, group] / assumed[index, group]
            least, most = min(least, ratio), max(most, ratio)
    return ready, least, most
