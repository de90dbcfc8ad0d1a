"""Kernels that draw random numbers: further bits from a key's hash, and an event's exponential draw."""

import math

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..compiled import kernel

LEAST_DRAW, MOST_DRAW = float(np.finfo(np.float64).tiny), float(np.finfo(np.float64).max)


@kernel
def mix(bits: np.uint64, stream: int) -> np.uint64:
    """Output number `stream` of the SplitMix64 generator whose state is `bits`."""
    bits += np.uint64(stream) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def remix(hashes: Hashes, stream: int) -> Hashes:
    """Hashes as good as independent of these, and of those of any other `stream`."""
    mixed = np.empty(len(hashes), np.uint64)
    for i in range(len(hashes)):
        mixed[i] = mix(hashes[i], stream)
    return mixed


@kernel
def checksum(hashes: Hashes, values: Floats) -> int:
    """63 bits that identify a multiset of (key, value). Those of its parts add up to it, modulo 2^63."""
    bits = values.view(np.uint64)
    total = np.uint64(0)
    for i in range(len(hashes)):
        total += mix(hashes[i] ^ bits[i], 0)
    return int(np.int64(total & np.uint64(2**63 - 1)))


@kernel
def low_draws(values: Floats, entropy: int, limit: float) -> tuple[Ints, Floats]:
    """Draws from Exp(value) for each row. Returns all rows whose draw is at most `limit`, and a few more.

    The draw is −ln(1 − u) / value, which is at least u / value: so most rows never need the logarithm.
    """
    rows, draws = np.empty(len(values) + 1, np.int64), np.empty(len(values) + 1)
    count = 0
    for i in range(len(values)):
        uniform = (np.int64(mix(np.uint64(entropy), i + 1) >> np.uint64(12)) + 0.5) * 2.0**-52
        rows[np.uint64(count)], draws[np.uint64(count)] = i, uniform
        count += uniform <= limit * values[i]
    for n in range(count):
        draws[n] = min(max(-math.log1p(-draws[n]) / values[rows[n]], LEAST_DRAW), MOST_DRAW)
    return rows[:count], draws[:count]


@kernel
def lower_at(lowest: Floats, rows: Ints, draws: Floats) -> None:
    """Lowers the entry at each row to the draw, unless the row is -1."""
    for i in range(len(rows)):
        if rows[i] >= 0:
            lowest[rows[i]] = min(lowest[rows[i]], draws[i])
