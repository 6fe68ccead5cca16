"""`Sameness.cleaned`, `key_of` and `TableIndex.find` in ONNX, with operators that every runtime has."""

import math

import numpy as np

from voql_torch.data.sameness import Sameness, rounding_step
from voql_torch.data.store import Array
from voql_torch.export.graph import Value, join
from voql_torch.spaces.hashing import MULTIPLIERS, STRIDE

_HALF = 2**32


def cleaned(rows: Value, length: int, sameness: Sameness) -> Value:
    """Float32 rows without their noise and clutter."""
    if sameness.is_exact:
        return rows
    readings, step = rows.take(sameness.inputs, axis=1), rounding_step(sameness.reach)
    found, least = (readings / step + 0.5).op("Floor") * step, rows.graph.constant(sameness.reach)
    for value in sameness.values:
        distance = (readings - value).op("Abs")
        found, least = (distance < least).where(rows.graph.constant(value), found), distance.op("Min", least)
    places = np.arange(length)
    places[sameness.inputs] = length + np.arange(len(sameness.inputs))
    return join([rows, found]).take(places, axis=1)


def key_of(rows: Value, length: int, dtype: type) -> Value:
    """The hashes, (n, 1), of float32 rows that the agent would store as `dtype`."""
    bits = _float_bits(rows) if dtype is np.float32 else rows.cast(np.int64)
    mixed = bits + np.arange(1, length + 1, dtype=np.int64) * STRIDE
    for multiplier in MULTIPLIERS:
        mixed = mixed * multiplier
        mixed = mixed.op("BitwiseXor", halves(mixed)[0])
    # A runtime may sum integers as floats, so neither sum may be large.
    high, low = (half.sum(1) for half in halves(mixed))
    return high * _HALF + low


def halves(numbers: Value) -> tuple[Value, Value]:
    """The upper and lower 32 bits of int64s. A float64 holds either exactly."""
    high = numbers.cast(np.uint64).op("BitShift", 32, direction="RIGHT").cast(np.int64)
    return high, numbers.op("BitwiseAnd", _HALF - 1)


def find(keys: Array, hashes: Value) -> Value:
    """Each hash's place among the sorted keys, by bisection, or their number if it is not there."""
    place, size = hashes * 0, len(keys)
    if not size:
        return place
    table, left = hashes.graph.constant(keys), size
    while left > 1:
        probe = place + left // 2
        place, left = (table.take(probe) > hashes).where(place, probe), left - left // 2
    return (~table.take(place).equals(hashes)).where(hashes.graph.constant(size, np.int64), place)


def _float_bits(numbers: Value) -> Value:
    """`view(int32)` by arithmetic, since the operator set has no such cast. −0.0 gives 0."""
    size = numbers.cast(np.float64).op("Abs")
    powers = numbers.graph.constant(np.ldexp(1.0, np.arange(-126, 129)))
    # The nearest power of 2, and then the one below. Subnormal numbers share the lowest.
    normal = size.op("Max", 2.0**-126)
    exponent = (normal.op("Log") / math.log(2) + 126.5).cast(np.int64)
    exponent = exponent - (normal < powers.take(exponent)).cast(np.int64)
    mantissa = (size / powers.take(exponent) * 2**23).cast(np.int64)
    return exponent * 2**23 + mantissa - (numbers < 0).cast(np.int64) * 2**31
