"""What `query` asks of each merged sketch."""

import fnmatch
import re
from dataclasses import dataclass

from ...sketches.analysis.ranks import frequency_quantile, key_rank
from ...sketches.arrays import Bools
from ...sketches.errors import ArgumentError
from ...sketches.keys import Keys
from ...sketches.sample import Sample
from ...sketches.seeds import fingerprint_in
from ...sketches.sketch import Sketch
from ...sketches.statistics import StatisticLike
from ...transforms.io.hashed_keys import KeyHasher
from ...transforms.model.estimates import Record, estimate_record, sample_records, window_labels
from ...transforms.model.records import WindowSketch


@dataclass(frozen=True)
class Questions:
    """The statistics, quantiles and keys that a query asks for."""

    statistics: tuple[StatisticLike, ...] = ()
    quantiles: tuple[float, ...] = ()
    keys: tuple[str, ...] = ()
    """Keys whose frequency and rank are wanted. The pattern does not apply to them."""
    pattern: str | None = None
    """Only keys that match this shell-style pattern count."""
    hasher: KeyHasher | None = None
    """What makes the sketches' keys of `keys`, if they were hashed."""

    def __bool__(self) -> bool:
        return bool(self.statistics or self.quantiles or self.keys)

    def check(self, sketch: Sketch) -> None:
        """Refuses to look for keys in another form than the sketch holds, which would find none."""
        theirs, ours = fingerprint_in(sketch.seed), self.hasher and self.hasher.fingerprint
        if theirs is not None and self.pattern is not None:
            raise ArgumentError("`key_pattern` cannot match these sketches' keys, which are hashed")
        if not self.keys or theirs == ours:
            return
        if ours is None:
            raise ArgumentError(
                "these sketches' keys are hashed, so `lookup` needs `hash_keys` with their secret"
            )
        if theirs is None:
            raise ArgumentError("these sketches' keys are not hashed: leave out `hash_keys`")
        raise ArgumentError("these sketches' keys are hashed under another secret than that of `hash_keys`")

    def _stored(self, key: str) -> bytes:
        return (
            self.hasher.hash(Keys.of_bytes([_as_bytes(key)])).as_bytes()[0] if self.hasher else _as_bytes(key)
        )

    def chosen(self, sample: Sample) -> Bools | None:
        return (
            None if self.pattern is None else sample.select(re.compile(fnmatch.translate(self.pattern)).match)
        )

    def answers(self, result: WindowSketch, sample: Sample, chosen: Bools | None) -> list[Record]:
        labels = window_labels(result)
        records = sample_records(result, sample, self.statistics, chosen)
        for share in self.quantiles:
            name = f"quantile:{share!r}".removesuffix(".0")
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


def _as_bytes(key: str) -> bytes:
    """A command line can carry bytes that are not UTF-8, and so can a key."""
    return key.encode(errors="surrogateescape")


def _as_text(key: str) -> str:
    return _as_bytes(key).decode(errors="backslashreplace")
