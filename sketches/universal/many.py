"""Many small sketches at once, in a few calls for all of them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Ints
from ..hashing import hash_keys
from ..key_table import sum_by_key
from ..keys import Keys
from .compact_form import CompactForm, Steps
from .ladder import ALL
from .sketch import UniversalSketch, with_form

_ODD = np.uint64(0x9E3779B97F4A7C15)


def sketches_by_code(
    empty: UniversalSketch, keys: Keys, values: Floats | None, codes: Ints
) -> Iterator[UniversalSketch]:
    """For each code from 0 up, what `update` would make of `empty` with that code's events.

    The columns must be valid, with a finite sum, and no code may have more events than `empty.size`.
    """
    events, totals = np.bincount(codes), np.bincount(codes, values)
    if values is None:
        values = np.ones(len(keys))
    elif not values.all():
        keys, codes, values = keys.take(values > 0), codes[values > 0], values[values > 0]
    hashes = hash_keys(keys, empty.seed)
    rows, counted = sum_by_key(keys, hashes + codes.view(np.uint64) * _ODD, values)
    owners = codes[rows]
    order = owners.astype(np.min_scalar_type(len(events))).argsort(kind="stable")  # by radix, up to 16 bits
    keys, hashes, counted = keys.take(rows[order]).packed(), hashes[rows[order]], counted[order]
    sizes = np.bincount(owners, minlength=len(events))
    cuts, offsets = np.append(0, sizes.cumsum()), np.append(keys.starts, len(keys.data))
    numbers, levels, zeros = np.arange(most := sizes.max()), np.zeros(most, np.int64), np.zeros(most + 1)
    for (first, stop), (start, end), count, total in zip(
        pairwise(cuts.tolist()),
        pairwise(offsets[cuts].tolist()),
        events.tolist(),
        totals.tolist(),
        strict=True,
    ):
        # Copies, so that a sketch that is kept holds on to none of the others.
        own, size = offsets[first : stop + 1] - start, stop - first
        held = Keys.trusted(np.frombuffer(keys.data[start:end].tobytes(), np.uint8), own[:-1], own[1:])
        steps = Steps(numbers[:size], levels[:size], counted[first:stop].copy(), zeros[:size])
        form = CompactForm(held, hashes[first:stop].copy(), steps, zeros[:1], ALL)
        yield with_form(empty, form, count, float(total))
