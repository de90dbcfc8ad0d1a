"""`across`, and the ladder that it builds."""

import math
from collections.abc import Iterable

import numpy as np

from ..errors import ArgumentError
from ..sample import Sample
from ..seeds import seeds_differ
from ..sketch import Sketch, require_alike
from ..universal.ladder import ALL, Ladder
from ..universal.sketch import UniversalSketch, ladder_of
from .levels import PeakLevel, SumLevel, mapped
from .measures import Measure, MeasureLike, Sum, as_measure
from .sampling import sample_of

_LEAST_CAPACITY = 1 << 16


def across(sketches: Iterable[Sketch], measure: MeasureLike = "sum") -> Sample:
    """A sample in which a key's frequency is one number for its history in many sketches of one seed.

    Each sketch must be a whole window, or group. They are read once, and memory does not grow with their
    number. Beyond exact counts, only universal sketches serve.

    Args:
        measure: `peak`; `count`, the sketches that have the key; `count:T`, those in which it reached T;
            `excess:L`, the sum of what it had above L; `sum`; or a function over an array of frequencies
            that never falls, whose values are added up.

    >>> from freqsketch.sketches import UniversalSketch
    >>> first, second = UniversalSketch(), UniversalSketch()
    >>> first.update(["ann", "bob"], [70, 40])
    >>> second.update(["ann", "bob"], [65, 40])
    >>> print(across([first, second], "peak").estimate("threshold:61"))
    1 (exact)
    >>> print(across([first, second], "excess:60").estimate("total"))
    15 (exact)
    """
    if not isinstance(sketches, Iterable):
        raise ArgumentError(f"`across` takes several sketches, as a list, not one {type(sketches).__name__}")
    if isinstance(measure := as_measure(measure), Sum):
        return _merged(sketches).sample()
    history = History(measure)
    for sketch in sketches:
        history.add(sketch)
    return history.sample()


def _merged(sketches: Iterable[Sketch]) -> Sketch:
    whole: Sketch | None = None
    for sketch in sketches:
        require_alike([whole or sketch, sketch], "combine")
        if whole is None:
            whole = sketch.copy()
        else:
            whole.merge(sketch)
    return whole or UniversalSketch()


class History:
    """A measure of each key, over the sketches added so far.

    A level's bounds are mapped without a look at any deeper level, so the rows telescope as a sketch's do.

    Attributes:
        events, total: those of the sketches.
    """

    def __init__(self, measure: Measure) -> None:
        self.events, self.total = 0, 0.0
        self._measure, self._capacity = measure, _LEAST_CAPACITY
        self._seed: int | None = None
        self._ladder = Ladder([], PeakLevel() if measure.is_peak else SumLevel(), ALL)

    @property
    def seed(self) -> int:
        return self._seed or 0

    def add(self, sketch: Sketch) -> None:
        require_alike([sketch], "combine")
        ladder, capacity = ladder_of(_as_universal(sketch))
        if not self._measure.is_peak:
            *levels, bottom = (mapped(level, self._measure) for level in (*ladder.levels, ladder.bottom))
            ladder = Ladder(levels, bottom, ladder.cut)
        self._join(ladder, capacity, sketch)

    def merge(self, other: "History") -> None:
        """Adds a history of the same measure over other windows."""
        if other._seed is not None:
            self._join(other._ladder, other._capacity, other)

    def _join(self, ladder: Ladder, capacity: int, part: "Sketch | History") -> None:
        if self._seed is not None and (difference := seeds_differ(self._seed, part.seed)):
            raise ArgumentError(f"cannot combine {difference}")
        self._seed = part.seed
        self._capacity = max(self._capacity, capacity)
        self._ladder.merge(ladder, self._capacity)
        self.events, self.total = self.events + part.events, self.total + part.total
        if not math.isfinite(self.total):
            raise ArgumentError("the values add up to more than a 64-bit float holds")

    @np.errstate(over="ignore", invalid="ignore")
    def sample(self) -> Sample:
        return sample_of(self._ladder, self.events, self.total, self._measure.most(self.events, self.total))


def _as_universal(sketch: Sketch) -> UniversalSketch:
    if isinstance(sketch, UniversalSketch):
        return sketch
    if not (sample := sketch.sample()).exact:
        raise ArgumentError(
            f"{sketch.kind} sketches that have dropped keys give no key's history: they cannot tell an "
            "absent key from one that was not sampled, as universal sketches can"
        )
    same = UniversalSketch(max(sketch.size, len(sample.keys)), sketch.seed)
    same.update(sample.keys.take(sample.row_keys), sample.frequencies)
    return same
