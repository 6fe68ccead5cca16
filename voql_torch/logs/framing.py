"""The records of an event file: a length and its checksum, then an event and its checksum.

TensorBoard's writer and reader work the checksum out byte by byte in Python, which on a task with short
episodes costs more than all the rest of logging.
"""

import struct
from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event

from voql_torch.logs.records import Array

_HEADER, _FOOTER, _CHUNK = 12, 4, 256
_ONES = 0xFFFFFFFF


def record(event: Event) -> bytes:
    data = event.SerializeToString()
    return _header(len(data)) + data + checksum(data)


def records(data: bytes) -> Iterator[tuple[Event, bytes]]:
    """Each event with its record, up to one that a kill cut short. Checksums are not verified."""
    start = 0
    while start + _HEADER <= len(data):
        (length,) = struct.unpack_from("<Q", data, start)
        end = start + _HEADER + length + _FOOTER
        if not length or end > len(data):
            return
        try:
            event = Event.FromString(data[start + _HEADER : end - _FOOTER])
        except DecodeError:
            return
        yield event, data[start:end]
        start = end


def checksum(data: bytes) -> bytes:
    """The masked CRC-32C of 4 bytes or more. A CRC is linear: a chunk's is the XOR of its bytes' effects."""
    (effects, offsets), crc = _tables(), _ONES
    starts = range(0, len(data) - 3, _CHUNK)
    for start, end in zip(starts, [*starts[1:], len(data)], strict=True):
        first = crc ^ int.from_bytes(data[start : start + 4], "little")
        chunk = np.frombuffer(first.to_bytes(4, "little") + data[start + 4 : end], np.uint8)
        crc = int(np.bitwise_xor.reduce(effects[offsets[start - end :] + chunk]))
    crc ^= _ONES
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & _ONES)


@lru_cache(maxsize=256)
def _header(length: int) -> bytes:
    packed = struct.pack("<Q", length)
    return packed + checksum(packed)


@cache
def _tables() -> tuple[Array, Array]:
    """The effect of byte b with k bytes after it, at 256·k + b, and those 256·k in descending order."""
    last = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        last = last >> 1 ^ (last & 1) * np.uint32(0x82F63B78)
    rows = [last]
    while len(rows) < _CHUNK + 3:
        rows.append(rows[-1] >> 8 ^ last[rows[-1] & 0xFF])
    return np.concatenate(rows), 256 * np.arange(len(rows))[::-1]
