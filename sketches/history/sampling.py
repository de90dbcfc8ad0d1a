"""The sample that a history's ladder gives."""

import numpy as np

from ..arrays import Floats, Ints
from ..estimation.intervals import Bounds
from ..estimation.weights import telescoping
from ..key_table import distinct_rows
from ..keys import Keys
from ..sample import Sample, spare_total
from ..universal.compact_form_kernels import depths_of
from ..universal.ladder import ALL, Ladder, level_cut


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
    steps: list[tuple[Ints, Floats, Floats]] = []
    places = np.split(codes, np.cumsum([len(own) for own in entries[:-1]], dtype=np.int64))
    for depth, (level, own, place) in enumerate(zip(levels, entries, places, strict=True)):
        ends = np.where(depths >= depth, level.floor, np.inf)
        ends[place] = own["counted"] + own["slack"]
        upper = np.minimum(upper, ends)
        is_news = own["counted"] > lower[place]
        lower[risen := place[is_news]] = own["counted"][is_news]
        steps.append((risen, lower[risen], np.full(len(risen), rates[depth])))
    upper = np.maximum(upper, lower)

    spare = spare_total(most, lower)
    ceiling = min(float(floors[0]), spare)
    if not ceiling and (upper == lower).all():
        known = np.flatnonzero(lower)
        rows = np.arange(len(known)), lower[known], np.ones(len(known))
        return Sample(keys.take(known), *rows, events=events, total=total, exact=True, has_total=False)
    spare = min(spare, float((upper - lower).sum()) + ceiling * (events - len(keys)))
    row_keys, frequencies, row_rates = map(np.concatenate, zip(*steps, strict=True))
    order, weights = telescoping(row_keys, row_rates)
    leaps = np.diff(rates, append=rates[-1])
    upper, likely = np.minimum(upper, lower + spare), np.ones(len(keys))
    bounds = Bounds(lower, upper, leaps[depths], likely, floors, leaps, ceiling, spare, events)
    rows = row_keys[order], frequencies[order], weights
    return Sample(keys, *rows, events=events, total=total, exact=False, bounds=bounds, has_total=False)
