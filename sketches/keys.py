"""A column of keys, held as slices of one buffer so that no key is a Python object."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .arrays import Bools, Bytes, Ints
from .keys_kernels import find, pack

MAX_KEY_BYTES = 8192
_INT64 = np.dtype(np.int64)


class Keys:
    """A column of keys, as slices of one buffer.

    Key i is the bytes `data[starts[i]:ends[i]]`. Whoever builds one keeps the slices inside `data`.

    `data` is always read-only and the offsets writable, so that each kernel is compiled for one signature.
    """

    __slots__ = ("data", "ends", "starts")

    def __init__(self, data: Bytes, starts: Ints, ends: Ints) -> None:
        self.data = read_only(data) if data.flags.writeable else data
        self.starts = plain_offsets(starts)
        self.ends = plain_offsets(ends)

    @classmethod
    def trusted(cls, data: Bytes, starts: Ints, ends: Ints) -> "Keys":
        """From arrays known to be in the right form: checking costs more than counting a few keys does."""
        keys = cls.__new__(cls)
        keys.data, keys.starts, keys.ends = data, starts, ends
        return keys

    @classmethod
    def of_offsets(cls, data: Bytes, offsets: Ints) -> "Keys":
        """Keys laid end to end, from their n + 1 offsets."""
        offsets = plain_offsets(offsets)
        return cls.trusted(read_only(data), offsets[:-1], offsets[1:])

    @classmethod
    def of_bytes(cls, keys: Sequence[bytes]) -> "Keys":
        lengths = np.fromiter(map(len, keys), np.int64, len(keys))
        ends = lengths.cumsum()
        return cls(np.frombuffer(b"".join(keys), np.uint8), ends - lengths, ends)

    @classmethod
    def concat(cls, columns: Sequence["Keys"]) -> "Keys":
        """The keys of all `columns`, in order, packed into a buffer of their own."""
        parts = [column if column.is_packed else column.packed() for column in columns if len(column)]
        if not parts:
            return cls.of_bytes([])
        offsets, row = np.zeros(1 + sum(map(len, parts)), np.int64), 1
        for part in parts:
            np.add(part.ends, offsets[row - 1] - part.starts[0], out=offsets[row : row + len(part)])
            row += len(part)
        return cls.of_offsets(
            np.concatenate([one.data[one.starts[0] : one.ends[-1]] for one in parts]), offsets
        )

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts())

    def __repr__(self) -> str:
        return f"Keys({len(self):,} keys)"

    def __reduce__(self) -> tuple[Any, ...]:
        return Keys.of_offsets, pack(self.data, self.starts, self.ends)

    @property
    def lengths(self) -> Ints:
        return self.ends - self.starts

    @property
    def is_packed(self) -> bool:
        """Whether the keys lie end to end, though their buffer may hold more."""
        return bool((self.starts[1:] == self.ends[:-1]).all())

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.starts.nbytes + self.ends.nbytes

    def take(self, rows: Ints | Bools | slice) -> "Keys":
        """The chosen keys. They share this column's buffer, and keep all of it alive until `packed`."""
        return Keys(self.data, self.starts[rows], self.ends[rows])

    def find(self, key: bytes) -> int | None:
        """The first row that has this key."""
        row = find(self.data, self.starts, self.ends, np.frombuffer(key, np.uint8))
        return None if row < 0 else row

    def packed(self) -> "Keys":
        """A copy whose buffer holds just these keys, end to end."""
        return Keys.of_offsets(*pack(self.data, self.starts, self.ends))

    def as_bytes(self) -> list[bytes]:
        data, offsets = pack(self.data, self.starts, self.ends)
        buffer, cuts = data.tobytes(), offsets.tolist()
        return [buffer[start:end] for start, end in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007

    def texts(self) -> list[str]:
        """The keys as text. A byte that is not UTF-8 shows as `\\xNN`."""
        return [key.decode("utf-8", "backslashreplace") for key in self.as_bytes()]


def read_only(data: Bytes) -> Bytes:
    view = data.view()
    view.setflags(write=False)
    return view


def plain_offsets(offsets: Ints) -> Ints:
    """In the one form for which kernels are compiled."""
    if offsets.dtype == _INT64 and offsets.flags.carray:
        return offsets
    return np.array(offsets, np.int64)
