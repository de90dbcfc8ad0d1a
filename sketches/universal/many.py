"""Many small sketches at once, in a few calls for all of them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Ints
from ..hashing import hash_keys
from ..keys import Keys
from .compact_form import CompactForm, Steps
from .ladder import ALL
from .many_kernels import sum_by_code_and_hash
from .sketch import UniversalSketch, with_form


def sketches_by_code(
    empty: UniversalSketch, keys: Keys, values: Floats | None, codes: Ints
) -> Iterator[UniversalSketch]:
    """For each code from 0 up, what `update` would make of `empty` with that code's events.

    The columns must be as `as_keys` and `as_values` give them, with a finite sum. No code may have more
    events than `empty.size`.
    """
    events, totals = np.bincount(codes), np.bincount(codes, values)
    cuts, most = np.append(0, events.cumsum() - events), int(events.max())
    slots = np.full(2 << most.bit_length(), -1)
    out = rows, hashes, counted = np.empty_like(codes), np.empty(len(keys), np.uint64), np.empty(len(keys))
    weights = np.ones(len(keys)) if values is None else values
    sum_by_code_and_hash(codes, hash_keys(keys, empty.seed), weights, cuts, slots, out)
    keys = keys.take(rows[: cuts[-1]]).packed()
    offsets = np.append(keys.starts, len(keys.data))
    numbers, levels, zeros = np.arange(most), np.zeros(most, np.int64), np.zeros(most)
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
