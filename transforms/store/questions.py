"""What `query` asks of each merged sketch."""

import fnmatch
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np

from ...sketches.analysis.first_fields import top_first_fields
from ...sketches.analysis.histogram import frequency_histogram
from ...sketches.analysis.ranks import frequency_quantile, key_rank
from ...sketches.arrays import Bools
from ...sketches.errors import ArgumentError
from ...sketches.estimate import Estimate
from ...sketches.estimation.filters import ColumnTest
from ...sketches.keys import Keys
from ...sketches.sample import Sample, Where
from ...sketches.seeds import fingerprint_in
from ...sketches.sketch import Sketch
from ...sketches.statistics import Over, Shape, StatisticLike, Top, as_statistic
from ..io.hashed_keys import KeyHasher, SecretFile
from ..model.estimates import Record, estimate_record, sample_records, window_labels
from ..model.records import Answerable
from .settings import DEFAULT_STATISTICS, parse_statistics

if TYPE_CHECKING:
    from ...sketches.history.history import History
    from .conditions import Condition


@dataclass(frozen=True)
class KeySelection:
    """The keys that count: those that match a shell-style pattern and pass a condition."""

    pattern: str | None = None
    condition: "Condition | None" = None

    @property
    def where(self) -> Where:
        return None if self.pattern is None and self.condition is None else ColumnTest(self._test)

    def check(self, sketch: "Sketch | History") -> None:
        if self.where is not None and fingerprint_in(sketch.seed) is not None:
            setting = "where" if self.pattern is None else "key_pattern"
            raise ArgumentError(f"`{setting}` cannot match these sketches' keys, which are hashed")

    def _test(self, texts: list[str]) -> Bools:
        passed = self.condition(texts) if self.condition else np.ones(len(texts), np.bool_)
        if self.pattern is None:
            return passed
        matches = map(re.compile(fnmatch.translate(self.pattern)).match, texts)
        return passed & np.fromiter(map(bool, matches), np.bool_, len(texts))


@dataclass(frozen=True)
class Questions:
    """The statistics, quantiles and keys that a query asks for."""

    statistics: tuple[StatisticLike, ...] = ()
    quantiles: tuple[float, ...] = ()
    keys: tuple[str, ...] = ()
    """Keys whose frequency and rank are wanted. `choice` does not apply to them."""
    choice: KeySelection = field(default_factory=KeySelection)
    hasher: KeyHasher | None = None
    """What makes the sketches' keys of `keys`, if they were hashed."""
    histogram: bool = False
    first_fields: int | None = None
    """If given, each statistic is of one first field's keys, for this many fields where it is largest."""

    @classmethod
    def parse(
        cls,
        statistics: Iterable[StatisticLike] | None,
        quantiles: tuple[float, ...],
        keys: tuple[str, ...],
        choice: KeySelection,
        hash_keys: str | None,
        histogram: bool,
        first_fields: int | None,
    ) -> Self:
        """Without `statistics`, a query that asks nothing else gets the default ones."""
        if statistics is None:
            asks_more = quantiles or keys or histogram
            statistics = ("distinct",) if first_fields else () if asks_more else DEFAULT_STATISTICS
        hasher = SecretFile.examine(hash_keys).open() if hash_keys is not None and keys else None
        return cls(parse_statistics(statistics), quantiles, keys, choice, hasher, histogram, first_fields)

    def __post_init__(self) -> None:
        for statistic in map(as_statistic, self.statistics if self.first_fields else ()):
            if isinstance(statistic, Top | Over | Shape):
                fault = "is no sum over keys" if isinstance(statistic, Shape) else "is a list"
                raise ArgumentError(
                    f"`first_fields` ranks by a number, and {statistic} {fault}: use distinct or total"
                )

    def __bool__(self) -> bool:
        return bool(self.statistics or self.quantiles or self.keys or self.histogram)

    def check(self, sketch: "Sketch | History") -> None:
        """Refuses to look for keys in another form than the sketch holds, which would find none."""
        theirs, ours = fingerprint_in(sketch.seed), self.hasher and self.hasher.fingerprint
        self.choice.check(sketch)
        if theirs is not None and self.first_fields:
            raise ArgumentError("`first_fields` cannot split these sketches' keys, which are hashed")
        if not self.keys or theirs == ours:
            return
        if ours is None:
            raise ArgumentError(
                "these sketches' keys are hashed, so `lookup` needs `hash_keys` with their secret"
            )
        if theirs is None:
            raise ArgumentError("these sketches' keys are not hashed: leave out `hash_keys`")
        raise ArgumentError("these sketches' keys are hashed under another secret than that of `hash_keys`")

    def lookups(self) -> dict[str, bytes]:
        """Each of `keys` as records show it, with the form in which the sketches hold it."""
        return {_as_text(key): self._stored(key) for key in self.keys}

    def _stored(self, key: str) -> bytes:
        return stored_key(key, self.hasher)

    def chosen(self, sample: Sample) -> Bools | None:
        return sample.select(self.choice.where)

    def answers(self, result: Answerable, sample: Sample, chosen: Bools | None) -> list[Record]:
        labels = window_labels(result)
        records = sample_records(result, sample, () if self.first_fields else self.statistics, chosen)
        for name, key, estimate in self._lists(sample, chosen):
            records.append(estimate_record(result, labels, name, estimate, key))
        for share in self.quantiles:
            name = f"quantile:{_plain(share)}"
            records.append(estimate_record(result, labels, name, frequency_quantile(sample, share, chosen)))
        for key in self.keys:
            records.append(
                estimate_record(
                    result, labels, "frequency", sample.frequency(self._stored(key)), _as_text(key)
                )
            )
        for key in self.keys:
            if (rank := key_rank(sample, self._stored(key))) is not None:
                records.append(estimate_record(result, labels, "rank", rank, _as_text(key)))
        return records

    def _lists(self, sample: Sample, chosen: Bools | None) -> Iterator[tuple[str, str, Estimate]]:
        """The statistic, key and estimate of each ranked first field and each bin."""
        if count := self.first_fields:
            for statistic in map(as_statistic, self.statistics):
                for first, estimate in top_first_fields(sample, statistic, count, chosen):
                    yield f"first-fields:{count}:{statistic}", first, estimate
        bins = frequency_histogram(sample, chosen) if self.histogram else []
        for above, up_to, keys, _ in bins:
            yield "histogram", f"({_plain(above)}, {_plain(up_to)}]", keys
        for above, _, _, keys_or_more in bins:
            yield "histogram-tail", f"({_plain(above)}, inf)", keys_or_more


def stored_key(key: str, hasher: KeyHasher | None) -> bytes:
    """A key from the command line, as sketches hold it."""
    return hasher.hash(Keys.of_bytes([_as_bytes(key)])).as_bytes()[0] if hasher else _as_bytes(key)


def _plain(number: float) -> str:
    return repr(number).removesuffix(".0")


def _as_bytes(key: str) -> bytes:
    """A command line can carry bytes that are not UTF-8, and so can a key."""
    return key.encode(errors="surrogateescape")


def _as_text(key: str) -> str:
    return _as_bytes(key).decode(errors="backslashreplace")
