"""The accumulator of the CombineFns, and a sketch's working state as bytes."""

from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from ...sketches.arrays import Floats
from ...sketches.canonical import canonical
from ...sketches.errors import ArgumentError
from ...sketches.keys import MAX_KEY_BYTES, Keys
from ...sketches.sketch import Sketch
from ...sketches.snapshot import restore, shrink, snapshot
from ..runners import pickling

_BULK = 4096  # an update's fixed cost is small beside this many events
_ONE = array("d", [1.0])
_OWN_BYTES = 600
_SNAPSHOT, _PICKLED = b"s", b"p"


class SketchAccumulator:
    """A sketch with a buffer, so that single events and small batches reach it in bulk.

    Args:
        sketch: the sketch to add to, or a function that makes it. That is called only when it must be, since
            a few waiting events take less memory than any sketch.
    """

    __slots__ = ("_keys", "_lengths", "_sketch", "_values")

    def __init__(self, sketch: Sketch | Callable[[], Sketch]) -> None:
        self._sketch = sketch
        self._keys, self._lengths, self._values = bytearray(), array("q"), array("d")

    @classmethod
    def decode(cls, encoded: bytes) -> "SketchAccumulator":
        return cls(decode_sketch(encoded))

    def __reduce__(self) -> tuple[Any, ...]:
        # Under `--runtime_type_check` Beam ignores a CombineFn's coder, and pickles its accumulators.
        return SketchAccumulator.decode, (encode_sketch(self.sketch, advice=True),)

    @property
    def sketch(self) -> Sketch:
        """The sketch of all that was added. It is the accumulator's own, not a copy."""
        self._flush()
        return self._made()

    @property
    def nbytes(self) -> int:
        held = 0 if callable(self._sketch) else self._sketch.nbytes
        return held + _OWN_BYTES + len(self._keys) + 16 * len(self._lengths)

    def resume(self, new_sketch: Callable[[], Sketch]) -> None:
        """Call before adding to a decoded accumulator: advice is too large to travel with it."""
        if getattr(self._sketch, "needs_advice", False):
            self._made().merge(new_sketch())

    def add_event(self, key: object, value: float) -> None:
        spelt = canonical(key)
        if len(spelt) > MAX_KEY_BYTES:
            raise ArgumentError(f"a key has {len(spelt):,} bytes; the limit is {MAX_KEY_BYTES:,}")
        self._keys += spelt
        self._lengths.append(len(spelt))
        self._values.append(value)
        self._flush(_BULK)

    def add_columns(self, keys: Keys, values: Floats | None) -> None:
        if len(keys) >= _BULK:
            self._made().update(keys, values)
        elif len(keys):
            if not keys.is_packed:
                keys = keys.packed()
            self._keys += keys.data[keys.starts[0] : keys.ends[-1]].tobytes()
            self._lengths.frombytes(keys.lengths.tobytes())
            self._values += _ONE * len(keys) if values is None else array("d", values.tobytes())
            self._flush(_BULK)

    def merge(self, other: "SketchAccumulator") -> None:
        """Adds all that `other` holds, and leaves it as it was."""
        if not callable(other._sketch):
            self._made().merge(other._sketch)
        elif other._lengths:
            self.resume(other._sketch)
        self._keys += other._keys
        self._lengths += other._lengths
        self._values += other._values
        self._flush(_BULK)

    def shrink(self) -> bool:
        """Makes the sketch keep fewer keys from now on. False if it cannot."""
        return not callable(self._sketch) and shrink(self.sketch)

    def _made(self) -> Sketch:
        if callable(self._sketch):
            self._sketch = self._sketch()
        return self._sketch

    def _flush(self, least: int = 1) -> None:
        if len(self._lengths) >= least:
            lengths = np.array(self._lengths, np.int64)
            ends = lengths.cumsum()
            keys = Keys(np.frombuffer(bytes(self._keys), np.uint8), ends - lengths, ends)
            all_ones = self._values.tobytes() == (_ONE * len(keys)).tobytes()
            self._made().update(keys, None if all_ones else np.array(self._values))
            self._keys, self._lengths, self._values = bytearray(), array("q"), array("d")


def encode_sketch(sketch: Sketch, *, advice: bool = False) -> bytes:
    """A sketch with all its working state, for the workers of one job.

    Args:
        advice: whether its advice goes along, which may be large, or the user's own function.
    """
    if advice and getattr(sketch, "needs_advice", None) is False:
        return _PICKLED + pickling.dumps(sketch)
    return _SNAPSHOT + snapshot(sketch)


def decode_sketch(encoded: bytes) -> Sketch:
    sketch: Sketch = (restore if encoded[:1] == _SNAPSHOT else pickling.loads)(encoded[1:])
    return sketch
