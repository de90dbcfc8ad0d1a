"""The default sketch."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ..arrays import Floats
from ..envelope import Header, State
from ..errors import ArgumentError
from ..keys import Keys, read_only
from ..sample import Sample, exact_sample
from ..sketch import MAX_SIZE, Sketch
from . import body
from .compact_form import CompactForm
from .compaction import compact_form_of, exact_form
from .ladder import ALL, Ladder, level_count
from .level import Level
from .level_kernels import ENTRY, events_as_entries

DEFAULT_SIZE = 16384
_ERROR_FACTOR = 3.0
"""The worst relative standard error is about this over the root of `size`."""
_WORKING = 4
"""Each level of the working state holds up to this many times `size` keys."""
_LEAST_CAPACITY = 64
_CHUNK = 1 << 15  # measured: the fastest for both short and long columns
_ONES = np.empty(0)


class UniversalSketch(Sketch):
    """A one-pass sketch that estimates any function of the keys' frequencies, chosen afterwards.

    It counts the heaviest keys of all, the heaviest in a hashed quarter of the keys, in a sixteenth, and so
    on down to a share that it counts exactly. Estimates are unbiased however the events were split and
    merged, and exact up to `size` keys. In memory it keeps several times `size` keys; `to_bytes` and
    `compact` cut it down.

    Args:
        size: the most keys in the stored form; 16,384 by default. A merge takes the smaller of two sizes.
        seed: the hash seed.
        error: in place of `size`, the relative standard error to aim for, such as 0.02.

    >>> sketch = UniversalSketch(size=1024)
    >>> sketch.update(["a", "b", "a"], [2, 1, 3])
    >>> sketch.sample().estimate("moment:2")
    Estimate(value=26.0, lower=26.0, upper=26.0, exact=True)
    """

    kind = "universal"

    def __init__(self, size: int | None = None, seed: int = 0, *, error: float | None = None) -> None:
        if error is not None:
            if size is not None:
                raise ArgumentError("give `size` or `error`, not both")
            size = _size_for(error)
        super().__init__(DEFAULT_SIZE if size is None else size, seed)
        self._most_keys = _WORKING * MAX_SIZE
        # A sketch that was read or compacted is often only sampled or stored, and then needs no ladder.
        self._form: CompactForm | None = None
        self._built: Ladder | None = None

    @property
    def _ladder(self) -> Ladder:
        if self._built is None:
            self._built = self._form.ladder() if self._form else Ladder([], Level(), ALL)
        return self._built

    @property
    def _has_levels(self) -> bool:
        return self._form.cut != ALL if self._form else bool(self._ladder.levels)

    def _changing(self) -> Ladder:
        ladder, self._form = self._ladder, None
        return ladder

    def sample(self) -> Sample:
        if self._has_levels:
            return form_and_sample(self)[1]
        if self._form:
            keys, counted = self._form.keys, self._form.steps.counted
        else:
            keys, counted = self._ladder.bottom.keys().packed(), self._ladder.bottom.entries["counted"]
        return exact_sample(keys, counted.copy(), self.events, self.total)

    @property
    def nbytes(self) -> int:
        levels = (*self._built.levels, self._built.bottom) if self._built else ()
        return sum(level.nbytes for level in levels) + (self._form.nbytes if self._form else 0)

    @property
    def _capacity(self) -> int:
        return min(max(_WORKING * self.size, 8), self._most_keys)

    def _shrink(self) -> bool:
        fullest = max(level.count for level in (*self._ladder.levels, self._ladder.bottom))
        if (most := min(self._capacity, fullest * 3 // 2) * 2 // 3) < _LEAST_CAPACITY:
            return False
        self._most_keys = most
        self._changing().shrink(most)
        return True

    def _update(self, keys: Keys, values: Floats | None) -> None:
        ladder = self._changing()
        for start in range(0, len(keys), _CHUNK):
            rows = slice(start, start + _CHUNK)
            weights = _ONES if values is None else values[rows]
            batch = events_as_entries(keys.data, keys.starts[rows], keys.ends[rows], weights, self.seed)
            ladder.add(batch, keys.data, self._capacity)

    def _merge(self, other: Self) -> None:
        self.size = min(self.size, other.size)
        self._changing().merge(other._ladder, self._capacity)

    def _compact(self, size: int) -> Self:
        smaller = type(self)(size, self.seed)
        if self._fits(size):
            smaller._ladder.bottom = self._ladder.bottom.below(ALL)
        else:
            smaller._form = compact_form_of(self._ladder, self.total, size)
        smaller.events, smaller.total = self.events, self.total
        return smaller

    def _fits(self, size: int) -> bool:
        return not self._has_levels and self._ladder.bottom.count <= size

    def _body(self) -> bytes:
        if self._form:
            return body.encode(self._form)
        if self._fits(self.size):
            return body.encode(exact_form(self._ladder))
        return body.encode(compact_form_of(self._ladder, self.total, self.size))

    @classmethod
    def _from_body(cls, header: Header, stored: bytes) -> Self:
        sketch = cls(header.size, header.seed)
        sketch._form = body.decode(header, stored)
        return sketch

    def _state(self) -> State:
        state: dict[str, Any] = {"cut": self._ladder.cut, "most_keys": self._most_keys}
        for depth, level in enumerate((*self._ladder.levels, self._ladder.bottom)):
            entries, state[f"keys{depth}"] = level.packed()
            state[f"entries{depth}"], state[f"floor{depth}"] = entries.view(np.int64), level.floor
        return state

    @classmethod
    def _from_state(cls, header: Header, state: Mapping[str, Any]) -> Self:
        def level(depth: int) -> Level:
            entries, keys = state[f"entries{depth}"].view(ENTRY), read_only(state[f"keys{depth}"])
            return Level(entries, keys, state[f"floor{depth}"])

        sketch, bottom = cls(header.size, header.seed), level_count(state["cut"])
        sketch._built = Ladder(list(map(level, range(bottom))), level(bottom), state["cut"])
        sketch._most_keys = state.get("most_keys", sketch._most_keys)
        return sketch


def form_and_sample(sketch: UniversalSketch) -> tuple[CompactForm, Sample]:
    """All that a sketch holds, key by key, and its sample, which has the same keys in the same order."""
    if not sketch._has_levels:
        sample = sketch.sample()
        return sketch._form or replace(exact_form(sketch._ladder), keys=sample.keys), sample
    form = sketch._form or compact_form_of(sketch._ladder, sketch.total)
    return form, form.sample(sketch.events, sketch.total)


def with_form(empty: UniversalSketch, form: CompactForm, events: int, total: float) -> UniversalSketch:
    """A sketch with the settings of `empty`, which holds this."""
    sketch = object.__new__(UniversalSketch)
    sketch.size, sketch.seed, sketch._most_keys = empty.size, empty.seed, empty._most_keys
    sketch.events, sketch.total, sketch._form, sketch._built = events, total, form, None
    return sketch


def for_sampling(sketch: Sketch) -> Sketch:
    """A copy that is quick to sample many times. It may hold over `size` keys, so is not to be stored."""
    if isinstance(sketch, UniversalSketch) and sketch._has_levels:
        form = sketch._form or compact_form_of(sketch._ladder, sketch.total)
        return with_form(sketch, form, sketch.events, sketch.total)
    return sketch.copy()


def ladder_of(sketch: UniversalSketch) -> tuple[Ladder, int]:
    """Its working state, which the caller must not change, and the keys that a level of it may hold."""
    return sketch._ladder, sketch._capacity


def _size_for(error: float) -> int:
    least = _ERROR_FACTOR / math.sqrt(MAX_SIZE)
    if not (isinstance(error, Real) and least <= error < 1):
        raise ArgumentError(
            f"`error` must be a fraction from {least:.2g} to below 1, as in 0.02; not {error!r}"
        )
    return min(MAX_SIZE, math.ceil((_ERROR_FACTOR / error) ** 2))
