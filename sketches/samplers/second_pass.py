"""The second pass of every two-pass sampler, and the finished sample that it becomes."""

import hashlib
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Floats
from ..envelope import Header, State, decode
from ..errors import ArgumentError, FreqsketchError, MergeError
from ..hashing import hash_keys
from ..keys import Keys
from ..registry import sketch_class
from ..sample import Design, Sample
from ..sketch import Sketch
from ..stored import from_bytes
from .body import Body, MapStored, encode_body, key_columns, require
from .chooser import Chooser, Counts, Weighted, asked_keys, joined, pieces
from .draw_kernels import checksum
from .drawn import Drawn, curve_frequencies


class KeyChoice(MapStored):
    """A first pass, as its second pass sees it. `FirstPass` is the one implementation."""

    _chooser: Chooser
    _checksum: int

    @property
    @abstractmethod
    def method(self) -> str: ...

    @property
    @abstractmethod
    def _design(self) -> Design | None: ...


@dataclass(frozen=True)
class _Counting:
    """A pass under way. The first pass is never changed, so copies share it."""

    first: KeyChoice
    stored_first: bytes
    counts: Counts


class SecondPass(MapStored):
    """A sketch of the exact frequencies of the keys that a first pass chose, from `first.second_pass()`.

    The parts of one second pass merge. Once they have seen all of the first pass's events, and no others, it
    can be sampled, and `compact` and the stored form keep the finished sample alone. Finished samples do not
    merge, since each lacks the counts of the keys that only the other chose; but see `merge_disjoint`.

    Attributes:
        method: how the keys were chosen, as in `lp:p=2`.
    """

    kind = "two-pass"

    def __init__(self, first: KeyChoice) -> None:
        if not isinstance(first, KeyChoice):
            raise ArgumentError(f"a second pass follows a first pass, not a {type(first).__name__}")
        self._begin(first.copy(), first.to_bytes())

    def _begin(self, first: KeyChoice, stored: bytes) -> None:
        super().__init__(first.size, first.seed)
        self.method, self._checksum = first.method, 0
        self._origin = hashlib.sha256(stored).hexdigest()[:16]
        self._phase: _Counting | Drawn = _Counting(first, stored, first._chooser.counts())

    def sample(self) -> Sample:
        return self._drawn().sample(self.events, self.total)

    def inclusion_probabilities(self, keys: Any, frequencies: Any) -> Floats:
        """The chance that each key had of being sampled, given the randomness of all other keys.

        The keys need not be in the sample, but `frequencies` must be their true ones.
        """
        counting = self._counting(
            "knows only its own keys' probabilities: ask before storing or compacting it"
        )
        self._require_same_events(counting.first)
        chooser, counted = counting.first._chooser, counting.counts.table()
        asked = asked_keys(keys, frequencies, self.seed)
        if chooser.holds_all(counted):
            return np.ones(len(asked.keys))
        return chooser.inclusion(counted, asked).probabilities

    def merge_disjoint(self, other: "SecondPass") -> None:
        """Adds the sample of other data, which you know to have no key in common with this one's.

        Samples cannot prove that. It is refused if they disprove it.
        """
        if not isinstance(other, SecondPass):
            raise MergeError(f"cannot merge a {type(other).__name__} into a two-pass sample")
        self._require_same("seed", self.seed, other.seed)
        self._require_same("method", self.method, other.method)
        ours, theirs = self._drawn(), other._drawn()
        if len(shared := np.flatnonzero(ours.rows.rows_of(theirs.rows) >= 0)):
            key = theirs.rows.keys.take(shared[:1]).texts()[0]
            raise MergeError(f"the keys of these samples are not disjoint: both hold {key!r:.60}")
        events, total = self.events + other.events, self._grown_total(other.total)
        self.size = min(self.size, other.size)
        self._phase = ours.joined(theirs, events, total).thinned(self.size, events, total)
        self.events, self.total = events, total

    @property
    def nbytes(self) -> int:
        phase = self._phase
        if isinstance(phase, Drawn):
            return phase.rows.nbytes + phase.probabilities.nbytes
        return phase.first.nbytes + len(phase.stored_first) + phase.counts.nbytes

    def copy(self) -> Self:
        twin = self._shallow_copy()
        if isinstance(self._phase, _Counting):
            twin._phase = replace(self._phase, counts=self._phase.first._chooser.counts())
            twin._phase.counts.add(self._phase.counts.table())
        return twin

    def _shallow_copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _counting(self, lack: str) -> _Counting:
        if isinstance(self._phase, Drawn):
            raise ArgumentError(f"this {self.method} sample is finished, and {lack}")
        return self._phase

    @property
    def _is_over(self) -> bool:
        return isinstance(self._phase, Drawn) or self.events >= self._phase.first.events

    def _require_same_events(self, first: KeyChoice) -> None:
        if (self.events, self._checksum) != (first.events, first._checksum):
            advice = "merge all its parts first" if self.events < first.events else "did the input change?"
            raise FreqsketchError(
                f"the second pass saw other events than the first: {self.events:,} of total "
                f"{self.total:,.10g}, against {first.events:,} of total {first.total:,.10g}; {advice}"
            )

    def _drawn(self) -> Drawn:
        if isinstance(self._phase, Drawn):
            return self._phase
        first, counted = self._phase.first, self._phase.counts.table()
        self._require_same_events(first)
        counted, chooser = counted.take(np.argsort(counted.hashes)), first._chooser
        if chooser.holds_all(counted):
            return Drawn.of(
                counted, np.ones(len(counted.keys)), True, first._design, np.empty(0), np.empty(0)
            )
        included, probabilities = chooser.inclusion(counted, counted)
        rows = counted.take(included)
        curve = curve_frequencies(rows.values, self.events, self.total)
        chances = chooser.least_chances(counted, curve)
        return Drawn.of(rows, probabilities[included], False, first._design, curve, chances)

    def _finished_at(self, size: int) -> Self:
        twin = self._shallow_copy()
        twin.size, twin._phase = size, self._drawn().thinned(size, self.events, self.total)
        return twin

    def _update(self, keys: Keys, values: Floats | None) -> None:
        counts = self._counting("takes no more events").counts
        for events in pieces(keys, values, self.seed):
            self._checksum = joined(self._checksum, checksum(events.hashes, events.values))
            counts.add(events)

    def _merge(self, other: Self) -> None:
        self._require_same("method", self.method, other.method)
        if self._is_over and other._is_over and 0 in (self.total, other.total):
            # A sample with no keys is disjoint from any other.
            ours, theirs = self._drawn(), other._drawn()
            events, total = self.events + other.events, self.total + other.total
            self.size, self._origin = (self.size, self._origin) if self.total else (other.size, other._origin)
            self._phase = (ours if self.total else theirs).thinned(self.size, events, total)
        elif self._origin != other._origin:
            raise MergeError(
                f"cannot merge {self.method} samples from different first passes ({self._origin} and "
                f"{other._origin}): each lacks the counts of keys that only the other chose, so estimates "
                "would be biased; sample the whole period at once, or use the universal or advice sketch"
            )
        elif self.events and other.events and (self._is_over or other._is_over):
            raise MergeError("cannot merge more events into a second pass that has all of the first pass's")
        elif isinstance(other._phase, Drawn):
            self.size, self._phase = other.size, other._phase
        elif isinstance(self._phase, _Counting):
            self._phase.counts.add(other._phase.counts.table())
            self._checksum = joined(self._checksum, other._checksum)

    def _compact(self, size: int) -> Self:
        return self._finished_at(size) if self._is_over or size < self.size else self.copy()

    def _state(self) -> State:
        phase = self._phase
        if isinstance(phase, Drawn):
            return {"method": self.method, "origin": self._origin, **phase.state()}
        counted = phase.counts.table()
        counted = counted.take(np.argsort(counted.hashes))
        return {
            "first_pass": np.frombuffer(phase.stored_first, np.uint8),
            "checksum": self._checksum,
            "frequencies": counted.values,
            **key_columns(counted.keys),
        }

    @classmethod
    def _from_state(cls, header: Header, state: Mapping[str, Any]) -> Self:
        body, sketch = Body(header, state), object.__new__(cls)
        if "first_pass" not in body:
            Sketch.__init__(sketch, header.size, header.seed)
            sketch.method, sketch._origin = body.scalar("method", str), body.scalar("origin", str)
            for text in (sketch.method, sketch._origin):
                require(len(text) <= 64 and text.isprintable(), "its method or origin is not a short text")
            sketch._checksum, sketch._phase = 0, Drawn.read(body)
            return sketch
        stored = body.column("first_pass", np.uint8).tobytes()
        # Checked before it is read, so that hostile bytes cannot nest second passes without end.
        require(issubclass(sketch_class(decode(stored)[0].kind), KeyChoice), "it holds no first pass")
        first = from_bytes(stored)
        assert isinstance(first, KeyChoice)
        require((first.seed, first.size) == (header.seed, header.size), "its passes differ in seed or size")
        sketch._begin(first, stored)
        sketch._checksum, keys = body.count("checksum"), body.keys()
        counted = Weighted(keys, hash_keys(keys, header.seed), body.frequencies(len(keys)))
        sketch._counting("cannot be filled").counts.add(counted)
        return sketch

    def _body(self) -> bytes:
        return encode_body((self._finished_at(self.size) if self._is_over else self)._state())


def finish_second_pass(sketch: SecondPass) -> Sketch:
    """The finished sample alone, as it is stored. Raises unless the pass saw just the first pass's events.

    `compact` differs in that it leaves a pass that still lacks events open for them.
    """
    return sketch._finished_at(sketch.size)
