"""Damages stored sketches beneath their checksum and compression, where only the parser guards them."""

import math
import zlib

import numpy as np

from freqsketch.sketches.envelope import decode, encode
from freqsketch.sketches.errors import FormatError
from freqsketch.sketches.stored import from_bytes
from freqsketch.sketches.universal.sketch import UniversalSketch

from .reference import HEAD, split


def fuzz_round(seed):
    """Each input is refused as a `FormatError`, or gives a sketch that works. Returns (tried, accepted)."""
    random = np.random.default_rng(seed)
    sketch = UniversalSketch(int(random.choice([1, 8, 40])), seed)
    keys = [b"k" * int(key % 40) + b"%d" % key for key in random.zipf(1.3, random.choice([0, 5, 2000]))]
    sketch.update(keys, random.random(len(keys)) if seed % 2 else None)
    header, body = decode(sketch.to_bytes())
    tried, accepted = 100, 0
    for _ in range(tried):
        try:
            read = from_bytes(encode(header, _damaged(body, random)))
        except FormatError:
            continue
        accepted += 1
        read.merge(sketch)
        read.update(keys[:50])
        sample = from_bytes(read.to_bytes()).sample()
        for statistic in ("distinct", "moment:3", "entropy"):
            value, lower, upper, _ = sample.estimate(statistic)
            assert lower <= value <= upper
            assert not math.isnan(value)
    return tried, accepted


def _damaged(body, random):
    head, floors, columns = split(body)
    head, target = list(head), random.integers(6)
    if target == 0:
        return _mutated(body, random)
    if target == 1:
        field = random.integers(len(head))
        limit = 2 ** (64, 32, 32, 64, 64, 16, 1)[field]
        head[field] = (head[field] + (-1, 1, limit // 2, -head[field] - 1)[random.integers(4)]) % limit
    elif target == 2:
        floors = _mutated(floors, random)
    else:
        columns = _mutated(columns, random)
        head[4] = len(columns)
    return HEAD.pack(*head) + floors + zlib.compress(columns, 1, -15)


def _mutated(data, random):
    at, length = random.integers(len(data) + 1), int(random.choice([1, 1, 1, 2, 9]))
    new = (random.bytes(length), b"\xff" * length, bytes(length), b"\1", b"")[random.integers(5)]
    return data[:at] + new + data[at + (len(new) if random.random() < 0.8 else length) :]
