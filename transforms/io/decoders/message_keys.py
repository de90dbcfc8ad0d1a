"""The keys of messages, as Kafka's serializers write them."""

import logging
from collections.abc import Callable

import numpy as np

from ....sketches.arrays import Bools, Ints
from ...model.rejects import Reason
from . import tags
from .scanner import CONFLUENT_HEADER_BYTES, Found, PlainScanner, Scanner, looks_framed

_NUMBERS = {
    "short": (">i2", tags.INTEGER),
    "int": (">i4", tags.INTEGER),
    "long": (">i8", tags.INTEGER),
    "float": (">u4", tags.SINGLE),
    "double": (">i8", tags.FLOAT),
    "boolean": ("?", tags.BOOLEAN),
}
"""For each of Java's types: how to load its bits, and their tag."""
KEY_FORMATS = ("text", "json", "confluent", *_NUMBERS, "uuid")

_KEY = "the message's key"
_WATCHED = 100
_UUID_DASHES = np.array([8, 13, 18, 23])
_warned: set[tuple[str, str]] = set()
_log = logging.getLogger(__name__)


def item_scanner(key_format: str) -> Scanner:
    """The scanner for a format whose keys have no fields."""
    if key_format in _NUMBERS:
        return _NumberScanner(key_format)
    return _UuidScanner() if key_format == "uuid" else PlainScanner()


class _NumberScanner:
    """A scanner of keys that are each one big-endian number."""

    def __init__(self, key_format: str) -> None:
        code, self._tag = _NUMBERS[key_format]
        self._name, self._type = key_format, np.dtype(code)

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        width = self._type.itemsize
        fits = (starts >= 0) & (ends - starts == width)
        at_each_byte = np.ndarray(len(found.data) - width + 1, self._type, found.data.data, strides=(1,))
        found.cells[0, 0] = fits * self._tag
        found.cells[0, 1] = at_each_byte[starts * fits].astype(np.int64) * fits
        _reject_others(fits, starts, ends, found, f"Java's {self._name}, whose length is {width}")


class _UuidScanner:
    """A scanner of keys that are UUIDs: as text, which Kafka's serializer writes, or as their 16 bytes."""

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        packed, spelt = ((starts >= 0) & (ends - starts == length) for length in (16, 36))
        spelt[spelt] = (found.data[starts[spelt, None] + _UUID_DASHES] == ord("-")).all(axis=1)
        fits = packed | spelt
        found.cells[0] = packed * tags.UUID + spelt * tags.BYTES, starts * fits, ends * fits
        _reject_others(fits, starts, ends, found, "a UUID, whose length is 16, or 36 as text")


def _reject_others(fits: Bools, starts: Ints, ends: Ints, found: Found, expected: str) -> None:
    for row in found.failures.untouched(~fits & (starts >= 0)):
        length = ends[row] - starts[row]
        found.failures[row] = Reason(
            f"is not {expected}", _KEY, f"its length is {length}", "check `key_format`"
        )


class WholeKeyScanner:
    """A scanner of keys that should each be one item, which says how to read those that have fields."""

    def __init__(self, inner: Scanner) -> None:
        self._inner = inner

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        self._inner.scan(starts, ends, found)
        found.failures.add(
            found.cells[0, 0] == tags.OBJECT, Reason("has fields", _KEY, advice="name one, as in @key.id")
        )


class UndeclaredKeyScanner(PlainScanner):
    """A scanner that takes keys as they are, and warns if most of the first look like a serializer's work."""

    def __init__(self) -> None:
        self._left = _WATCHED
        self._fitting = dict.fromkeys(_SIGNS, 0)

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        super().scan(starts, ends, found)
        if self._left and found.messages and len(rows := np.flatnonzero(starts >= 0)[: self._left]):
            self._left -= len(rows)
            keys = [found.data[starts[row] : ends[row]].tobytes() for row in rows]
            for name, fits in _SIGNS.items():
                self._fitting[name] += sum(map(fits, keys))
            guesses = [name for name, count in self._fitting.items() if 2 * count > _WATCHED - self._left]
            if (found.messages.header("__key_schema_id")[0][rows] >= 0).any():
                guesses = ["confluent"]
            if guesses:
                self._left = 0
                _warn(found.messages.origin, " or ".join(guesses))


def _warn(origin: str, guess: str) -> None:
    """Once in a process, where decoders come and go with windows and bundles."""
    if (origin, guess) not in _warned:
        _warned.add((origin, guess))
        _log.warning(
            "the keys in %s look encoded, and @key takes their bytes as they are: "
            "give `key_format` %s to decode them%s, or `key_format` text to keep the bytes",
            origin,
            guess,
            " (confluent needs `schema_registry`)" * ("confluent" in guess),
        )


def _is_binary(key: bytes, length: int) -> bool:
    try:
        return len(key) == length and not key.decode().isprintable()
    except UnicodeDecodeError:
        return True


def _is_moderate(key: bytes) -> bool:
    """Whether a float's exponent is as that of most floats in use, and as the top byte of few integers."""
    return 0x3C <= key[0] & 0x7F <= 0x4B


def _is_framed(key: bytes) -> bool:
    """Registries count their ids from 1, and none is near 2^24. The datum is not empty."""
    schema_id, datum = int.from_bytes(key[1:CONFLUENT_HEADER_BYTES]), key[CONFLUENT_HEADER_BYTES:]
    return looks_framed(key) and 0 < schema_id < 1 << 24 and bool(datum)


_SIGNS: dict[str, Callable[[bytes], bool]] = {
    "confluent": _is_framed,
    "short": lambda key: _is_binary(key, 2),
    "int": lambda key: _is_binary(key, 4) and not _is_moderate(key),
    "long": lambda key: _is_binary(key, 8) and not _is_moderate(key),
    "float": lambda key: _is_binary(key, 4) and _is_moderate(key),
    "double": lambda key: _is_binary(key, 8) and _is_moderate(key),
    "boolean": lambda key: key in (b"\0", b"\1"),
    "uuid": lambda key: _is_binary(key, 16) and key[8] >> 6 == 2,
    "json": lambda key: len(key) > 1 and key[0] == key[-1] == ord('"'),
}
"""For each format, whether a key looks like it, and unlike plain text."""
