"""The header that GNU Radio's ZeroMQ stream sinks put before the samples when they pass tags.

A tag is an offset and three serialized PMTs. A PMT states no length, so the only way past one is through it.
"""

import struct

_HEADER = struct.Struct("<HBQQ")  # magic, version, offset of the first item, number of tags
_MAGIC, _VERSION = 0x5FF0, 1
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
# True, false, int32, double, complex, nil, uint64, int64.
_FIXED_SIZES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_ELEMENT_SIZES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8 to s64, f32, f64, c32, c64


def split_tags(message: memoryview, item_size: int) -> tuple[int | None, memoryview]:
    """The offset of the first item, or None if there is no header, and the items. ValueError if it is neither form."""
    if len(message) >= _HEADER.size:
        magic, version, offset, tags = _HEADER.unpack_from(message)
        # One untagged message in 17 million starts like a header, but it does not go on like one.
        if (magic, version) == (_MAGIC, _VERSION):
            start = _after_tags(message, tags)
            if start is not None and (len(message) - start) % item_size == 0:
                return offset, message[start:]
    if len(message) % item_size:
        raise ValueError(f"a message of {len(message)} bytes")
    return None, message


def _after_tags(message: memoryview, tags: int) -> int | None:
    position = _HEADER.size
    try:
        for _ in range(tags):
            position = _after_values(message, position + 8, 3)
    except (LookupError, struct.error):
        return None
    return position if position <= len(message) else None


def _after_values(message: memoryview, position: int, pending: int) -> int:
    while pending:
        kind, position, pending = message[position], position + 1, pending - 1
        if kind == _SYMBOL:
            position += 2 + struct.unpack_from(">H", message, position)[0]
        elif kind in (_PAIR, _DICT):
            pending += 2
        elif kind in (_VECTOR, _TUPLE):
            pending += struct.unpack_from(">I", message, position)[0]
            position += 4
        elif kind == _UNIFORM_VECTOR:
            element, count, padding = struct.unpack_from(">BIB", message, position)
            position += 6 + padding + count * _ELEMENT_SIZES[element & 0x7F]
        else:
            position += _FIXED_SIZES[kind]
    return position
