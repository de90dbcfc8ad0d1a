"""The samplers' kernels against plain Python."""

import math
import statistics
import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from freqsketch.sketches.key_table import KeyIndex
from freqsketch.sketches.key_table_kernels import add_at
from freqsketch.sketches.keys import Keys
from freqsketch.sketches.samplers.bottom_k import lowest, thresholds
from freqsketch.sketches.samplers.count_sketch_kernels import ROWS, medians, scatter
from freqsketch.sketches.samplers.draw_kernels import checksum, low_draws, lower_at, remix

RANDOM = np.random.default_rng(0)
HASHES, VALUES = RANDOM.integers(2**64, size=200, dtype=np.uint64), RANDOM.random(200) * 10


def splitmix(state, output):
    bits = (state + output * 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


def test_remix_and_checksum():
    assert remix(HASHES, 5).tolist() == [splitmix(bits, 5) for bits in HASHES.tolist()]
    value_bits = struct.unpack("<200Q", struct.pack("<200d", *VALUES))
    terms = [splitmix(bits ^ value, 0) for bits, value in zip(HASHES.tolist(), value_bits, strict=True)]
    assert checksum(HASHES, VALUES) == sum(terms) % 2**63


def test_low_draws_are_exponential_and_miss_none_under_the_limit():
    uniform = [((splitmix(77, i + 1) >> 12) + 0.5) / 2**52 for i in range(200)]
    expected = np.array([-math.log1p(-u) / value for u, value in zip(uniform, VALUES, strict=True)])
    for limit, most in ((math.inf, 200), (0.02, 30)):
        rows, draws = low_draws(VALUES, 77, limit)
        assert np.allclose(draws, expected[rows], rtol=1e-12)
        assert set(np.flatnonzero(expected <= limit)) <= set(rows)
        assert 0 < len(rows) <= most


def test_adding_and_lowering_at_rows_skip_the_missing():
    rows, sums, lows = RANDOM.integers(-1, 6, 200), np.zeros(6), np.full(6, np.inf)
    add_at(sums, rows, VALUES)
    lower_at(lows, rows, VALUES)
    assert np.allclose(sums, [VALUES[rows == row].sum() for row in range(6)])
    assert lows.tolist() == [VALUES[rows == row].min() for row in range(6)]


def test_count_sketch():
    def cells(bits):
        mixed = [splitmix(bits, row + 1) for row in range(ROWS)]
        return [(row, word % 16, -1 if word >> 63 else 1) for row, word in enumerate(mixed)]

    counters, expected = np.zeros((2, ROWS, 16))
    scatter(counters, HASHES, VALUES)
    for bits, value in zip(HASHES.tolist(), VALUES, strict=True):
        for row, column, sign in cells(bits):
            expected[row, column] += sign * value
    assert np.array_equal(counters, expected)
    assert medians(counters, HASHES).tolist() == [
        statistics.median(sign * expected[row, column] for row, column, sign in cells(bits))
        for bits in HASHES.tolist()
    ]


SIMILAR_KEYS = st.lists(st.text("ab\0", max_size=19).map(str.encode), max_size=30)


@given(SIMILAR_KEYS, SIMILAR_KEYS)
def test_an_index_finds_keys_by_their_bytes_even_when_hashes_collide(listed, others):
    held = list(dict.fromkeys(listed))
    asked = others + held + [key[:-1] + b"c" for key in held]

    def column(keys):
        return Keys.of_bytes(keys), np.array([len(key) % 3 for key in keys], np.uint64)

    rows = KeyIndex(*column(held)).find(*column(asked))
    assert rows.tolist() == [held.index(key) if key in held else -1 for key in asked]


@given(st.lists(st.integers(0, 9), max_size=12), st.integers(1, 13))
def test_order_statistics(numbers, k):
    scores, tie_breaks = np.array(numbers, float), HASHES[: len(numbers)]
    by_sorting = sorted(range(len(numbers)), key=lambda row: (numbers[row], tie_breaks[row]))
    assert sorted(lowest(scores, tie_breaks, k)) == sorted(by_sorting[:k])
    without = [sorted(numbers[:row] + numbers[row + 1 :]) + [math.inf] * k for row in range(len(numbers))]
    assert thresholds(scores, scores, k).tolist() == [others[k - 1] for others in without]
