"""The sample by advice: one pass, with exact frequencies, steered by predicted ones."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..canonical import as_keys
from ..envelope import Header, State
from ..errors import ArgumentError, MergeError
from ..hashing import hash_keys
from ..key_table import KeyIndex, sum_by_key
from ..key_table_kernels import add_at
from ..keys import Keys
from ..sample import Sample
from ..samplers.body import Body, MapStored, key_columns, require
from ..samplers.chooser import Weighted, pieces
from ..snapshot import restore, snapshot
from ..statistics import StatisticLike
from .advisor import Advisor, disagreement
from .parts import Advised, Bar, Parts, PartSizes
from .sources import AdviceLike, shown_key


class AdviceSketch(MapStored):
    """A one-pass sketch that samples keys by f(predicted frequency), and counts them exactly.

    Estimates of every statistic are unbiased whatever the advice. Those of `statistic` (f) are as good as
    from a sample by f of the true frequencies, as far as the advice is right.

    Args:
        advice: a mapping from key to predicted frequency, or a function from a list of keys (as text) to
            their predictions. A key must always get the same prediction, 0 if there is none.
        heavy: how many keys of highest advice are kept for certain (k_h).
        weighted: how many are sampled by f(advice) (k_p).
        uniform: how many are sampled whatever their advice (k_u). With 0, every key needs advice.
        priority: priority ranks instead of PPSWOR's.

    Attributes:
        statistic: the text of the statistic that it samples by.

    >>> sketch = AdviceSketch({"a": 900, "b": 80}, "moment:2", heavy=1, weighted=4, uniform=8)
    >>> sketch.update(["a"] * 1000 + ["b"] * 100 + list(range(500)))
    >>> sketch.sample().top(2)[1][1].value
    100.0
    """

    kind = "advice"

    def __init__(
        self,
        advice: AdviceLike,
        statistic: StatisticLike = "moment:2",
        heavy: int = 1024,
        weighted: int = 2048,
        uniform: int = 1024,
        seed: int = 0,
        *,
        priority: bool = False,
    ) -> None:
        parts, advisor = Parts(heavy, weighted, uniform, bool(priority)), Advisor(advice, statistic, seed)
        self._begin(parts, seed, advisor.identity, advisor.statistic)
        self._advisor: Advisor | None = advisor

    def _begin(self, parts: Parts, seed: int, identity: str, statistic: str) -> None:
        super().__init__(parts.size, seed)
        self._parts, self._identity, self.statistic, self._advisor = parts, identity, statistic, None
        # While there are at most `size` keys all are kept. No hash decides that, so it biases nothing.
        self._complete = True
        nothing = np.empty(0)
        self._hold(Advised(Keys.of_bytes([]), np.empty(0, np.uint64), nothing, nothing, nothing))

    @classmethod
    def for_error(
        cls,
        advice: AdviceLike,
        statistic: StatisticLike,
        error: float,
        *,
        heavy: int = 0,
        weighted_overhead: float = 1.0,
        uniform_overhead: float = 1.0,
        seed: int = 0,
        priority: bool = False,
    ) -> Self:
        """A sketch whose estimate of `statistic` has a relative standard error of at most `error`.

        That holds if, outside the `heavy` keys of highest advice, each key's share of the statistic is at
        most `weighted_overhead` (c_p) × its predicted share, or `uniform_overhead` (c_u) × the mean share.
        """
        draws = draws_for(error)
        for name, overhead in (("weighted", weighted_overhead), ("uniform", uniform_overhead)):
            if not (isinstance(overhead, Real) and 0 <= overhead < math.inf):
                raise ArgumentError(f"{name}_overhead must be a finite number, 0 or more, not {overhead!r}")
        weighted, uniform = (math.ceil(draws * c) + 2 for c in (weighted_overhead, uniform_overhead))
        return cls(advice, statistic, heavy, weighted, uniform, seed, priority=priority)

    @property
    def parts(self) -> PartSizes:
        """The sizes `heavy`, `weighted` and `uniform`."""
        return PartSizes(self._parts.heavy, self._parts.weighted, self._parts.uniform)

    @property
    def needs_advice(self) -> bool:
        """True when read from bytes, which hold no advice. Merging with a sketch that has it restores it."""
        return self._advisor is None

    def sample(self) -> Sample:
        held = self._held.take(np.argsort(self._held.hashes))
        chances, least = np.ones(len(held.keys)), 1.0
        if not self._complete:
            # One more row stands for a key that was missed and had no advice.
            rows, weights = np.append(np.arange(len(held.keys)), -1), np.append(held.weights, 0.0)
            included, chances = self._parts.inclusion(held, rows, weights)
            missed, chances = chances[-1], chances[included]
            held, least = held.take(included[:-1]), missed or chances.min(initial=1.0)
        return Sample._of_probabilities(
            held.keys,
            held.frequencies,
            chances,
            events=self.events,
            total=self.total,
            exact=self._complete,
            inclusion=(lambda frequencies: np.full(len(frequencies), least)) if least < 1 else None,
        )

    def inclusion_probabilities(self, keys: Any, frequencies: Any = None) -> Floats:
        """The chance that each key of the data had of being sampled, given the hashes of all other keys.

        The keys need not be in the sample. Their `frequencies` play no part, unlike in a two-pass sample.
        """
        column = as_keys(keys)
        hashes = hash_keys(column, self.seed)
        weights, rows = self._require_advisor().advise(column, hashes)[1], self._places(column, hashes)
        if self._complete:
            return np.ones(len(column))
        return self._parts.inclusion(self._held, rows, weights).probabilities

    @property
    def nbytes(self) -> int:
        return self._index.nbytes + 3 * self._rows.frequencies.nbytes

    def copy(self) -> Self:
        twin = super().copy()
        twin._advisor = self._advisor
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (snapshot(self),), {"_advisor": self._advisor}

    def _require_advisor(self) -> Advisor:
        if self._advisor is None:
            raise ArgumentError(
                "a stored advice sketch does not hold its advice: merge it with an AdviceSketch that does"
            )
        return self._advisor

    @property
    def _held(self) -> Advised:
        """The keys of the three parts, and no others."""
        if self._untidy:
            self._hold(self._rows)
        return self._rows

    def _hold(self, rows: Advised) -> None:
        self._complete = self._complete and len(rows.keys) <= self.size
        self._bar = Bar()
        if not self._complete:
            kept, self._bar = self._parts.keep(rows)
            rows = rows.take(kept)
        self._rows, self._untidy = rows._replace(keys=rows.keys.packed()), False
        self._index = KeyIndex(self._rows.keys, rows.hashes)

    def _places(self, keys: Keys, hashes: Hashes) -> Ints:
        """Where keys are in `_held`, or -1."""
        if self._untidy:
            self._hold(self._rows)
        return self._index.find(keys, hashes)

    def _update(self, keys: Keys, values: Floats | None) -> None:
        advisor = self._require_advisor()
        if self._parts.uniform and (lookup := advisor.lookup()):
            for piece in pieces(keys, values, self.seed):
                events = piece.take(lookup.shortlist(piece.hashes, self._bar))
                places = self._index.find(events.keys, events.hashes)
                others = events.take(np.flatnonzero(places < 0))
                self._add(places, events.values, Advised(*others, *lookup.advise(others.keys, others.hashes)))
            return
        summed = [events.summed() for events in pieces(keys, values, self.seed)]
        distinct = summed[0] if len(summed) == 1 else Weighted.concat(summed).summed()
        batch = Advised(*distinct, *advisor.advise(distinct.keys, distinct.hashes))
        places = self._index.find(batch.keys, batch.hashes)
        self._check(batch, places)
        self._add(places, batch.frequencies, batch.take(places < 0))

    def _check(self, batch: Advised, places: Ints) -> None:
        if not self._parts.uniform and not batch.weights.all():
            key = shown_key(batch.keys, int(batch.weights.argmin()))
            raise ArgumentError(f"the key {key} has no advice, so with uniform=0 it could never be sampled")
        known = places >= 0
        if fault := disagreement(self._rows.take(places[known]), batch.advice[known], batch.weights[known]):
            raise ArgumentError(f"the advice changed between calls: {fault}; counts would no longer be exact")

    def _add(self, places: Ints, values: Floats, others: Advised) -> None:
        """Adds the values of the keys that have places, and admits those of the others that reach the bar."""
        add_at(self._rows.frequencies, places, values)
        entering = others.take(self._bar.reached_by(others))
        if not len(entering.keys):
            return
        first, sums = sum_by_key(entering.keys, entering.hashes, entering.frequencies)
        rows = self._rows.followed_by(entering.take(first)._replace(frequencies=sums))
        # Choosing among the keys costs as much as all that are held, so it waits until many would drop.
        if len(rows.keys) > self.size * 1.25:
            self._hold(rows)
        else:
            self._rows, self._index, self._untidy = rows, KeyIndex(rows.keys, rows.hashes), True

    def _merge(self, other: Self) -> None:
        ours, theirs = self._parts, other._parts
        self._require_same("advice", self._identity, other._identity)
        self._require_same("statistic", self.statistic, other.statistic)
        self._require_same("priority", ours.priority, theirs.priority)
        if (ours.uniform == 0) != (theirs.uniform == 0):
            self._require_same("uniform", ours.uniform, theirs.uniform)
        places = self._places(other._held.keys, other._held.hashes)
        known = np.flatnonzero(places >= 0)
        shared = other._held.take(known)
        fault = disagreement(self._held.take(places[known]), shared.advice, shared.weights)
        # A function's name proves little, so each side's advice is asked about the other's keys.
        for asked, about in ((self, other), (other, self)):
            if not fault and asked._advisor and not asked._advisor.is_same(about._advisor):
                fault = disagreement(about._held, *asked._advisor.advise(*about._held[:2]))
        if fault:
            raise MergeError(f"cannot merge sketches whose advice differs: {fault}")
        self._parts = ours.common(theirs)
        self.size, self._advisor = self._parts.size, self._advisor or other._advisor
        self._complete = self._complete and other._complete
        self._held.frequencies[places[known]] += shared.frequencies
        self._hold(self._held.followed_by(other._held.take(places < 0)))

    def _compact(self, size: int) -> Self:
        twin = self.copy()
        twin._parts = self._parts.within(size)
        twin.size = twin._parts.size
        twin._hold(twin._held)
        return twin

    def _state(self) -> State:
        held, parts = self._held.take(np.argsort(self._held.hashes)), self._parts
        return {
            **key_columns(held.keys),
            **{name: getattr(held, name) for name in ("frequencies", "advice", "weights")},
            **{name: getattr(parts, name) for name in ("heavy", "weighted", "uniform", "priority")},
            "advice_identity": self._identity,
            "statistic": self.statistic,
            "complete": self._complete,
        }

    @classmethod
    def _from_state(cls, header: Header, state: Mapping[str, Any]) -> Self:
        body, sketch = Body(header, state), object.__new__(cls)
        parts = Parts(
            body.count("heavy"), body.count("weighted"), body.count("uniform"), body.scalar("priority", bool)
        )
        keys = body.keys()
        require(len(keys) <= parts.size == header.size, "its parts and keys do not fit its size")
        sketch._begin(parts, header.seed, body.scalar("advice_identity", str), body.scalar("statistic", str))
        sketch._complete = body.scalar("complete", bool)
        advice, weights = (body.floats(name, len(keys), zero=True) for name in ("advice", "weights"))
        sketch._hold(
            Advised(keys, hash_keys(keys, header.seed), body.frequencies(len(keys)), advice, weights)
        )
        return sketch


def draws_for(error: float) -> int:
    """The size k = 1 / error² at which an ideal weighted sample has this relative standard error."""
    if isinstance(error, bool) or not isinstance(error, Real) or not 0.0005 <= error < 1:
        raise ArgumentError(f"`error` must be a number from 0.0005 to below 1, not {error!r}")
    return math.ceil(round(1 / error**2, 6))
