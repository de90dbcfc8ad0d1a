"""Beam coders: each is a short header and a plain copy of arrays. Importing this module registers them.

They carry data between the workers of one job. What is kept is a sketch's `to_bytes`.
"""

import json
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.internal import cloudpickle_pickler

from ...sketches.keys import Keys
from ...sketches.sketch import Sketch
from ...sketches.snapshot import restore, snapshot
from ..model.batches import Batch
from ..model.records import WindowSketch
from ..model.windows import Window
from .builder import Builder
from .parts import Part

_HEADER_BYTES = 64
_SNAPSHOT, _PICKLED = b"s", b"p"


class SketchCoder(beam.coders.Coder):
    """Any kind of sketch, with all its working state, so that it still accepts updates."""

    def encode(self, value: Sketch) -> bytes:
        # A snapshot leaves out advice, which may be the user's own function.
        if getattr(value, "needs_advice", None) is False:
            return _PICKLED + bytes(cloudpickle_pickler.dumps(value))
        return _SNAPSHOT + snapshot(value)

    def decode(self, encoded: bytes) -> Sketch:
        sketch: Sketch = (restore if encoded[:1] == _SNAPSHOT else cloudpickle_pickler.loads)(encoded[1:])
        return sketch

    def estimate_size(self, value: Sketch) -> int:
        # Beam measures elements that it never sends, and by default encodes them to do so.
        return _HEADER_BYTES + value.nbytes

    def to_type_hint(self) -> type:
        return Sketch


class BuilderCoder(beam.coders.Coder):
    def encode(self, value: Builder) -> bytes:
        return snapshot(value.sketch)

    def decode(self, encoded: bytes) -> Builder:
        return Builder.restored(encoded)

    def estimate_size(self, value: Builder) -> int:
        return _HEADER_BYTES + value.nbytes


class PartCoder(beam.coders.Coder):
    def encode(self, value: Part) -> bytes:
        counts = value.rejected, value.late, value.spans, value.final
        return _pack(
            [value.window, value.group, *counts], snapshot(value.builder.sketch) if value.builder else b""
        )

    def decode(self, encoded: bytes) -> Part:
        (window, group, rejected, late, spans, *rest), body = _unpack(encoded)
        builder = Builder.restored(body) if body else None
        return Part(_window(window), group, builder, rejected, late, tuple(map(tuple, spans)), *rest)

    def estimate_size(self, value: Part) -> int:
        return _HEADER_BYTES + (value.builder.nbytes if value.builder else 0)


class WindowSketchCoder(beam.coders.Coder):
    def encode(self, value: WindowSketch) -> bytes:
        header = [value.window, value.group, value.sources, value.final, value.rejected, value.late]
        return _pack([*header, value.merged_by], snapshot(value.sketch))

    def decode(self, encoded: bytes) -> WindowSketch:
        (window, group, sources, *rest), body = _unpack(encoded)
        return WindowSketch(restore(body), _window(window), group, tuple(sources), *rest)

    def estimate_size(self, value: WindowSketch) -> int:
        return _HEADER_BYTES + value.sketch.nbytes


class BatchCoder(beam.coders.Coder):
    def encode(self, value: Batch) -> bytes:
        keys, weighted = value.keys.packed(), value.values is not None
        header = [len(keys), weighted, value.window, value.group, value.rejected, value.late, value.spans]
        values = b"" if value.values is None else value.values.astype("<f8").tobytes()
        return _pack(header, keys.lengths.astype("<u4").tobytes(), values, keys.data.tobytes())

    def decode(self, encoded: bytes) -> Batch:
        (rows, weighted, window, group, rejected, late, spans), body = _unpack(encoded)
        lengths = np.frombuffer(body, "<u4", rows).astype(np.int64)
        values = np.frombuffer(body, "<f8", rows, 4 * rows).astype(np.float64) if weighted else None
        ends = lengths.cumsum()
        keys = Keys(np.frombuffer(body, np.uint8)[(12 if weighted else 4) * rows :], ends - lengths, ends)
        return Batch(keys, values, _window(window), group, rejected, late, tuple(map(tuple, spans)))

    def estimate_size(self, value: Batch) -> int:
        return (
            _HEADER_BYTES + int(value.keys.lengths.sum()) + (4 if value.values is None else 12) * len(value)
        )


def _pack(fields: list[Any], *bodies: bytes) -> bytes:
    header = json.dumps(fields).encode()
    return b"".join((len(header).to_bytes(4, "big"), header, *bodies))


def _unpack(encoded: bytes) -> tuple[list[Any], bytes]:
    end = 4 + int.from_bytes(encoded[:4], "big")
    return json.loads(encoded[4:end]), encoded[end:]


def _window(bounds: list[int] | None) -> Window | None:
    return Window(*bounds) if bounds else None


beam.coders.registry.register_coder(Sketch, SketchCoder)
beam.coders.registry.register_coder(Builder, BuilderCoder)
beam.coders.registry.register_coder(Part, PartCoder)
beam.coders.registry.register_coder(WindowSketch, WindowSketchCoder)
beam.coders.registry.register_coder(Batch, BatchCoder)
