"""The sample that a history's ladder gives."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..estimation.intervals import Bounds
from ..estimation.weights import telescoping
from ..key_table import distinct_rows
from ..keys import Keys
from ..sample import Sample, spare_total
from ..universal.compact_form_kernels import depths_of
from ..universal.ladder import ALL, Ladder, level_cut

_LEAST_CHECKED = 8


class _Known(NamedTuple):
    """The keys that a level sees and has counted, with what it and those above it know of them."""

    keys: Ints
    lower: Floats
    upper: Floats


def sample_of(ladder: Ladder, events: int, total: float, most: float) -> Sample:
    """`most` is a bound on the sum of its frequencies, which is not known."""
    levels = [*ladder.levels, ladder.bottom]
    entries = [level.entries for level in levels]
    held = Keys.concat([level.keys() for level in levels])
    hashes = np.concatenate([own["hash"] for own in entries])
    firsts, codes = distinct_rows(held, hashes)
    keys, depths = held.take(firsts).packed(), depths_of(hashes[firsts], ladder.cut, len(ladder.levels))
    rates = np.array([ALL / cut for cut in (*map(level_cut, range(len(ladder.levels))), ladder.cut)])
    floors = np.minimum.accumulate([level.floor for level in levels])

    lower, upper = np.zeros(len(keys)), np.full(len(keys), np.inf)
    known = []
    places = np.split(codes, np.cumsum([len(own) for own in entries[:-1]], dtype=np.int64))
    for depth, (level, own, place) in enumerate(zip(levels, entries, places, strict=True)):
        ends = np.where(depths >= depth, level.floor, np.inf)
        ends[place] = own["counted"] + own["slack"]
        lower[place] = np.maximum(lower[place], own["counted"])
        upper = np.maximum(np.minimum(upper, ends), lower)
        seen = np.flatnonzero((depths >= depth) & (lower > 0))
        known.append(_Known(seen, lower[seen], upper[seen]))

    spare = spare_total(most, lower)
    ceiling = min(float(floors[0]), spare)
    if not ceiling and (upper == lower).all():
        exists = np.flatnonzero(lower)
        rows = np.arange(len(exists)), lower[exists], np.ones(len(exists))
        return Sample(keys.take(exists), *rows, events=events, total=total, exact=True, has_total=False)
    spare = min(spare, float((upper - lower).sum()) + ceiling * (events - len(keys)))
    steps, taken, halves = [], np.zeros(len(keys)), (hashes[firsts] & np.uint64(1)).astype(np.int64)
    for depth, at in enumerate(known):
        guessed = _guess(at, np.where(depths > depth, lower, np.nan)[at.keys], halves[at.keys])
        changed = at.keys[guessed != taken[at.keys]]
        taken[at.keys] = guessed
        steps.append((changed, taken[changed], np.full(len(changed), rates[depth])))
    row_keys, frequencies, row_rates = map(np.concatenate, zip(*steps, strict=True))
    order, weights = telescoping(row_keys, row_rates)
    leaps = np.diff(rates, append=rates[-1])
    upper, likely = np.minimum(upper, lower + spare), np.ones(len(keys))
    bounds = Bounds(lower, upper, leaps[depths], likely, floors, leaps, ceiling, spare, events)
    rows = row_keys[order], frequencies[order], weights
    return Sample(keys, *rows, events=events, total=total, exact=False, bounds=bounds, has_total=False)


def _guess(known: _Known, found: Floats, halves: Ints) -> Floats:
    """Each key's count, and as much of its slack as deeper levels have usually `found` in keys like it.

    A key that was heavy in one window may have been in all. Deeper levels correct any guess, which only
    moves the variance if it is blind to the key's own rank. So each half of the keys learns from the other.
    """
    slack, guessed = known.upper - known.lower, known.lower.copy()
    loose = np.flatnonzero(slack > 0)
    kinds = 2 * np.frexp(known.lower[loose])[1] + halves[loose]
    shares = (found - known.lower)[loose] / slack[loose]
    for kind in np.unique(kinds).tolist():
        if len(checked := shares[(kinds == kind ^ 1) & ~np.isnan(shares)]) >= _LEAST_CHECKED:
            alike = loose[kinds == kind]
            guessed[alike] += np.floor(np.median(checked) * slack[alike])
    return guessed
