"""The keys that rose most between every two periods, as plain data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...sketches.arrays import Floats, Ints
from ...sketches.hashing import hash_keys
from ...sketches.key_table import KeyIndex, at_rows, distinct_keys
from ...sketches.keys import Keys
from ...sketches.sample import Sample, bounds_of
from .views import KeyList, rounded

CANDIDATES = 200
MOST_CHANGES = 8


def changes(samples: Sequence[Sample], keys: KeyList) -> list[dict[str, Any]]:
    """For each period, `gains[i]` lists the keys that are surely heavier than in period i, the most first.

    `bounds` has [key, lower, upper] for every key that gained on this period or in it.
    """
    heaviest = Keys.concat([each.keys.take(_largest(bounds_of(each).lower, CANDIDATES)) for each in samples])
    candidates = heaviest.take(distinct_keys(heaviest)[0])
    texts = candidates.texts()
    lowers, uppers = zip(*(_bounds(sample, candidates) for sample in samples), strict=True)
    gains = [[_largest(lower - upper, MOST_CHANGES).tolist() for upper in uppers] for lower in lowers]
    found = []
    for period, (ours, lower, upper) in enumerate(zip(gains, lowers, uppers, strict=True)):
        named = {row for rows in (*ours, *(theirs[period] for theirs in gains)) for row in rows}
        bounds = [
            [keys.number(texts[row]), rounded(lower[row]), rounded(upper[row])] for row in sorted(named)
        ]
        found.append(
            {"gains": [[keys.number(texts[row]) for row in rows] for rows in ours], "bounds": bounds}
        )
    return found


def _bounds(sample: Sample, keys: Keys) -> tuple[Floats, Floats]:
    rows = KeyIndex(sample.keys, hash_keys(sample.keys, 0)).find(keys, hash_keys(keys, 0))
    bounds = bounds_of(sample)
    return at_rows(bounds.lower, rows, 0.0), at_rows(bounds.upper, rows, bounds.ceiling)


def _largest(numbers: Floats, count: int) -> Ints:
    """The rows of the largest numbers above 0, in falling order."""
    rows = np.flatnonzero(numbers > 0)
    return rows[np.argsort(-numbers[rows], kind="stable")[:count]]
