"""Undecoded messages, as spans of one buffer."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ....sketches.arrays import Bytes, Ints
from ....sketches.errors import ArgumentError

Part = bytes | bytearray | memoryview | str | None


@dataclass(frozen=True, eq=False)
class Messages:
    """Messages from one place. Message i's value is ``data[value_starts[i]:value_ends[i]]``.

    A start of -1 stands for a null key or value. Times are microseconds since the epoch, and
    positions are offsets or line numbers: what a reject needs to be found again.
    """

    data: Bytes
    key_starts: Ints
    key_ends: Ints
    value_starts: Ints
    value_ends: Ints
    times: Ints | None
    positions: Ints
    origin: str
    partition: int | None = None

    def __len__(self) -> int:
        return len(self.value_starts)

    @classmethod
    def from_pairs(
        cls,
        pairs: Iterable[tuple[Part, Part]],
        times: Sequence[int] | Ints | None = None,
        positions: Sequence[int] | Ints | None = None,
        origin: str = "messages",
        partition: int | None = None,
    ) -> Messages:
        """Pack (key, value) pairs, such as Beam's Java Kafka reader emits."""
        parts = [_as_bytes(part) for key, value in pairs for part in (key, value)]
        lengths = np.array([len(part or b"") for part in parts], dtype=np.int64)
        ends = np.cumsum(lengths)
        starts = ends - lengths
        nulls = np.array([part is None for part in parts], dtype=np.bool_)
        starts[nulls] = ends[nulls] = -1
        count = len(parts) // 2
        for name, column in (("times", times), ("positions", positions)):
            if column is not None and len(column) != count:
                raise ArgumentError(f"{count} messages came with {len(column)} {name}")
        return cls(
            np.frombuffer(b"".join(filter(None, parts)), dtype=np.uint8),
            starts[0::2].copy(),
            ends[0::2].copy(),
            starts[1::2].copy(),
            ends[1::2].copy(),
            None if times is None else np.array(times, dtype=np.int64),
            np.array(range(count) if positions is None else positions, dtype=np.int64),
            origin,
            partition,
        )


def _as_bytes(part: Part) -> bytes | None:
    if part is None or isinstance(part, bytes):
        return part
    if isinstance(part, str):
        # A lone surrogate becomes invalid UTF-8, which rejects one record, not the whole batch.
        return part.encode(errors="surrogatepass")
    if isinstance(part, bytearray | memoryview):
        return bytes(part)
    raise ArgumentError(
        f"a message's key and value must be bytes, text or None, not {type(part).__name__}; "
        "read the topic with ByteArrayDeserializer"
    )
