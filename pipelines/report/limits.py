"""What a limit on each key's frequency in a window would have done, for many limits at once.

`query --across` makes a pass over the windows for each limit. Here one pass keeps each window's heaviest
keys, with their certain bounds. They answer for every limit that no other key can have passed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...sketches.arrays import Floats
from ...sketches.history.measures import Excess
from ...sketches.key_table import distinct_keys
from ...sketches.keys import Keys
from ...sketches.sample import Sample, bounds_of, largest
from .charts import round_numbers, rounded

MOST_NAMED = 100
_KEYS_IN_ALL, _FEWEST_KEYS = 400_000, 100


class HeavyKeys(NamedTuple):
    """Some keys of one window, with certain bounds. No other key has more than `floor`."""

    keys: Keys
    lower: Floats
    upper: Floats
    floor: float


def heavy_keys(sample: Sample, windows: int) -> HeavyKeys:
    """Of one among so many `windows`, which share the room."""
    bounds, room = bounds_of(sample), max(_FEWEST_KEYS, _KEYS_IN_ALL // windows)
    floor = bounds.ceiling
    if len(above := bounds.upper[bounds.upper > floor]) > room:
        floor = float(np.partition(above, -room - 1)[-room - 1])
    rows = np.flatnonzero(bounds.upper > floor)
    return HeavyKeys(sample.keys.take(rows).packed(), bounds.lower[rows], bounds.upper[rows], floor)


def limits(windows: Sequence[HeavyKeys]) -> dict[str, Any]:
    """For each of `levels`, the keys `passing` it and what is `lost`, as [counted, lower, upper].

    `peaks` has the keys that peaked highest. Nothing is known below `floor`, and no key passed `heaviest`.
    """
    floor = max(one.floor for one in windows)
    held = Keys.concat([one.keys for one in windows])
    lower, upper = (
        np.concatenate([one.lower for one in windows]),
        np.concatenate([one.upper for one in windows]),
    )
    firsts, places = distinct_keys(held)
    least, most = np.zeros(len(firsts)), np.full(len(firsts), floor)
    np.maximum.at(least, places, lower)
    np.maximum.at(most, places, upper)
    levels = [level for level in round_numbers(np.unique(upper)) if level >= floor and len(upper)]
    peaks = largest(held.take(firsts), least, MOST_NAMED, most > floor, above=-1.0)
    passing = ([int((ends > level).sum()) for ends in (least, most)] for level in levels)
    lost = ([rounded(float(Excess(level)(ends).sum())) for ends in (lower, upper)] for level in levels)
    return {
        "floor": floor,
        "heaviest": float(upper.max(initial=floor)),
        "levels": levels,
        "passing": [[low, low, high] for low, high in passing],
        "lost": [[low, low, high] for low, high in lost],
        "peaks": [[key, *map(rounded, (least[row], least[row], most[row]))] for key, row in peaks],
    }
