"""Beam coders: each is a short header and a plain copy of arrays. Importing this module registers them.

They carry data between the workers of one job. What is kept is a sketch's `to_bytes`.
"""

import copyreg
import json
import pickle
from typing import Any

import apache_beam as beam
import numpy as np

from ...sketches.advice.sketch import AdviceSketch
from ...sketches.keys import Keys
from ...sketches.sketch import Sketch
from ..model.batches import Batch
from ..model.chunks import Chunk
from ..model.records import InterimSketch, WindowHistory, WindowSketch
from ..model.windows import Window
from ..runners import pickling
from .accumulators import SketchAccumulator, decode_sketch, encode_sketch

HEADER_BYTES = 64


class SketchCoder(beam.coders.Coder):
    """The coder of any kind of sketch, with all its working state, so that it still accepts updates."""

    def encode(self, value: Sketch) -> bytes:
        return encode_sketch(value, advice=True)

    def decode(self, encoded: bytes) -> Sketch:
        return decode_sketch(encoded)

    def estimate_size(self, value: Sketch) -> int:
        # Beam measures elements that it never sends, and by default encodes them to do so.
        return HEADER_BYTES + value.nbytes

    def to_type_hint(self) -> type:
        return Sketch


class AccumulatorCoder(beam.coders.Coder):
    """The coder of the CombineFns' accumulators. One that builds has the advice, so it need not travel."""

    def __init__(self, *, advice: bool = False) -> None:
        self._advice = advice

    def encode(self, value: SketchAccumulator) -> bytes:
        return encode_sketch(value.sketch, advice=self._advice)

    def decode(self, encoded: bytes) -> SketchAccumulator:
        return SketchAccumulator.decode(encoded)

    def estimate_size(self, value: SketchAccumulator) -> int:
        return HEADER_BYTES + value.nbytes


class WindowSketchCoder(beam.coders.Coder):
    """The coder of a sketch with its window, group and counts."""

    def encode(self, value: WindowSketch) -> bytes:
        labels = value.window, value.group, value.sources, value.final, value.rejected, value.late
        stored = [None if one is None else one.hex() for one in (value.coverage, value.settled)]
        header = [isinstance(value, InterimSketch), *labels, value.merged_by, *stored]
        return pack(header, encode_sketch(value.sketch))

    def decode(self, encoded: bytes) -> WindowSketch:
        (interim, window, group, sources, *rest), body = unpack(encoded)
        kind = InterimSketch if interim else WindowSketch
        rest[4:] = (None if one is None else bytes.fromhex(one) for one in rest[4:])
        return kind(decode_sketch(body), as_window(window), group, tuple(sources), *rest)

    def estimate_size(self, value: WindowSketch) -> int:
        return HEADER_BYTES + value.sketch.nbytes


class WindowHistoryCoder(beam.coders.Coder):
    """The coder of a history, whose measure may be a lambda."""

    def encode(self, value: WindowHistory) -> bytes:
        return pickling.dumps(value)

    def decode(self, encoded: bytes) -> WindowHistory:
        history: WindowHistory = pickling.loads(encoded)
        return history

    def estimate_size(self, value: WindowHistory) -> int:
        return HEADER_BYTES


class BatchCoder(beam.coders.Coder):
    """The coder of a batch, without the rest of the buffer that its keys are in."""

    def encode(self, value: Batch) -> bytes:
        keys, weighted = value.keys.packed(), value.values is not None
        labels = value.window, value.group, value.rejected, value.late, value.spans, value.times
        header = [len(keys), weighted, *labels, *([] if value.extent is None else [value.extent.tolist()])]
        values = b"" if value.values is None else value.values.astype("<f8").tobytes()
        return pack(header, keys.lengths.astype("<u4").tobytes(), values, keys.data.tobytes())

    def decode(self, encoded: bytes) -> Batch:
        (rows, weighted, window, group, rejected, late, spans, times, *extents), body = unpack(encoded)
        lengths = np.frombuffer(body, "<u4", rows).astype(np.int64)
        values = np.frombuffer(body, "<f8", rows, 4 * rows).astype(np.float64) if weighted else None
        ends = lengths.cumsum()
        keys = Keys(np.frombuffer(body, np.uint8)[(12 if weighted else 4) * rows :], ends - lengths, ends)
        spans, times = tuple(map(tuple, spans)), times and tuple(times)
        extent = np.array(extents[0], np.int64) if extents else None
        return Batch(keys, values, as_window(window), group, rejected, late, spans, times, extent)

    def estimate_size(self, value: Batch) -> int:
        return HEADER_BYTES + int(value.keys.lengths.sum()) + (4 if value.values is None else 12) * len(value)


class ChunkCoder(beam.coders.Coder):
    """The coder of a chunk. Few runners send one, and to measure it must not spell out all its rejects."""

    def encode(self, value: Chunk) -> bytes:
        return pickle.dumps(value)

    def decode(self, encoded: bytes) -> Chunk:
        chunk: Chunk = pickle.loads(encoded)
        return chunk

    def estimate_size(self, value: Chunk) -> int:
        return HEADER_BYTES * (1 + len(value.rejects)) + sum(map(BatchCoder().estimate_size, value.unsplit))


def pack(fields: list[Any], *bodies: bytes) -> bytes:
    header = json.dumps(fields).encode()
    return b"".join((len(header).to_bytes(4, "big"), header, *bodies))


def unpack(encoded: bytes) -> tuple[list[Any], bytes]:
    end = 4 + int.from_bytes(encoded[:4], "big")
    return json.loads(encoded[4:end]), encoded[end:]


def as_window(bounds: list[int] | None) -> Window | None:
    return Window(*bounds) if bounds else None


def _advice_sketch(state: bytes) -> AdviceSketch:
    sketch = AdviceSketch.__new__(AdviceSketch)
    vars(sketch).update(pickling.loads(state))
    return sketch


# Where a collection has no type, Beam falls back on plain pickle, which cannot take advice that is a lambda.
copyreg.pickle(AdviceSketch, lambda sketch: (_advice_sketch, (pickling.dumps(vars(sketch)),)))
beam.coders.registry.register_coder(Sketch, SketchCoder)
beam.coders.registry.register_coder(WindowSketch, WindowSketchCoder)
beam.coders.registry.register_coder(WindowHistory, WindowHistoryCoder)
beam.coders.registry.register_coder(Batch, BatchCoder)
beam.coders.registry.register_coder(Chunk, ChunkCoder)
