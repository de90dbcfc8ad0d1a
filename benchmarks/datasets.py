"""The events that benchmarks run on: real ones from a data folder, and generated ones."""

import re
import sysconfig
import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .harness import Options


@dataclass(frozen=True)
class Dataset:
    name: str
    keys: pa.Array
    values: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.keys)

    def frequencies(self) -> np.ndarray:
        """The exact positive frequencies, largest first."""
        totals = np.bincount(self.keys.dictionary_encode().indices.to_numpy(), self.values).astype(float)
        return np.sort(totals[totals > 0])[::-1]

    def parts(self, count: int) -> list["Dataset"]:
        """`count` consecutive stretches of about equal length."""
        cuts = np.linspace(0, len(self), count + 1).astype(int)
        return [
            Dataset(self.name, self.keys[start:end], None if self.values is None else self.values[start:end])
            for start, end in zip(cuts[:-1], cuts[1:], strict=True)  # noqa: RUF007
        ]

    def head(self, events: int) -> "Dataset":
        """About the first `events` events."""
        return self.parts(max(1, len(self) // events))[0]


def real(options: Options, names: tuple[str, ...] | None = None) -> list[Dataset]:
    """The data folder's Parquet files, which have the columns `key` and `value`; none without a folder."""
    found = []
    for path in sorted(options.data.glob("*.parquet")) if options.data else ():
        if names is None or path.stem in names:
            table = pq.read_table(path, columns=["key", "value"])
            values = table["value"].to_numpy().copy()
            found.append(
                Dataset(path.stem, table["key"].combine_chunks(), None if (values == 1).all() else values)
            )
    return found


def word_pairs(events: int) -> Dataset:
    """Real text: neighbouring words in the source and documentation of the installed libraries."""
    words: list[str] = []
    for library in ("numpy", "scipy", "pandas", "apache_beam", "numba", "matplotlib"):
        for path in sorted(Path(sysconfig.get_path("purelib"), library).rglob("*.py")):
            if len(words) <= events:
                words += re.findall(r"\w+", path.read_text("utf-8", "replace"))
    column = pa.array(words[: events + 1])
    return Dataset("pairs of words", pc.binary_join_element_wise(column[:-1], column[1:], " "))


def zipf_ids(exponent: float, events: int, keys: int, seed: int = 0) -> np.ndarray:
    """Independent draws in which key i has probability proportional to (i + 1) ** -exponent."""
    random = np.random.default_rng(seed)
    shares = np.arange(1, keys + 1, dtype=float) ** -exponent
    ids = np.repeat(np.arange(keys), random.multinomial(events, shares / shares.sum()))
    random.shuffle(ids)
    return ids


def text_keys(ids: np.ndarray) -> pa.Array:
    """`client-` and up to ten digits, scrambled so that a key's text says nothing of its rank."""
    scrambled = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(2654435761) % np.uint64(2**32)
    return pc.binary_join_element_wise("client", pa.array(scrambled).cast(pa.string()), "-")


def zipf(exponent: float, events: int, keys: int, seed: int = 0) -> Dataset:
    return Dataset(f"Zipf {exponent:g}", text_keys(zipf_ids(exponent, events, keys, seed)))


def with_uuids(data: Dataset, seed: int = 0) -> Dataset:
    """The same events, with a random UUID in place of each key."""
    random, coded = np.random.default_rng(seed), data.keys.dictionary_encode()
    names = pa.array(
        [str(uuid.UUID(bytes=random.bytes(16), version=4)) for _ in range(len(coded.dictionary))]
    )
    return Dataset(f"{data.name}, UUIDs", names.take(coded.indices), data.values)


def uniform(events: int, keys: int, seed: int = 0) -> Dataset:
    return Dataset("uniform", text_keys(np.random.default_rng(seed).integers(keys, size=events)))


def drifting(events: int, keys: int, seed: int = 0, phases: int = 20) -> Dataset:
    """Zipf 1.1 whose heavy keys are replaced `phases` times."""
    shift = np.arange(events) * phases // events * (keys // phases)
    return Dataset("drifting", text_keys((zipf_ids(1.1, events, keys, seed) + shift) % keys))


def bursty(events: int, keys: int, seed: int = 0) -> Dataset:
    """Zipf 0.9, in which a third of the events are short runs of one key, of very unequal lengths."""
    random, ids = np.random.default_rng(seed), zipf_ids(0.9, events, keys, seed)
    lengths = np.minimum(3 * random.zipf(1.8, events // 100), events // 200)
    lengths = lengths[lengths.cumsum() <= events // 3]
    for start, length in zip(random.integers(events, size=len(lengths)), lengths, strict=True):
        ids[start : start + length] = random.integers(keys)
    return Dataset("bursty", text_keys(ids))
