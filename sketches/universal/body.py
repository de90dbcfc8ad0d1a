"""The stored body, in deflated columns. docs/how-it-works/universal-sketch.md has the layout."""

import struct
import zlib

import deflate
import numpy as np

from ..arrays import Floats, Ints
from ..envelope import Header
from ..errors import FormatError
from ..keys import Keys
from . import body_kernels as kernels
from .body_kernels import LARGEST_CODE, SLACK_SHIFT
from .compact_form import CompactForm, Steps
from .ladder import ALL, level_count

_HEAD = struct.Struct("<QIIQQH?")
"""The cut; how many keys, steps, key bytes and inflated bytes; the base of slack codes; whole counts."""
_PLAIN_BLOCK = struct.Struct("<BHH")
_WORTH_DEFLATING = 400
_WORTH_A_BLOCK = 200
_FAULTS = (
    "",
    "its columns end early",
    "its keys are out of order or of the wrong length",
    "its slack is impossible",
)
_DRIFT = 1.001  # sums of very many floats, taken in different orders, differ by less


def encode(form: CompactForm) -> bytes:
    keys, steps = form.keys, form.steps
    order = kernels.byte_order(keys.data, keys.starts, keys.ends)
    lengths, suffixes, key_bytes = kernels.write_keys(keys.data, keys.starts, keys.ends, order)
    codes, base = steps.levels, 0  # all zero, when there is only a bottom
    if form.cut != ALL:
        rounded = (_codes(steps.slack) << SLACK_SHIFT).view(np.float64)
        steps = steps._replace(slack=rounded).informative(form.floors)
        codes = _codes(steps.slack)
        base = int(codes[codes > 0].min(initial=LARGEST_CODE)) - 1
        codes = np.maximum(codes - base, 0)
    numbers, counts, whole = kernels.write_steps(order, form.depths(), *steps[:3], codes)
    n, s = len(keys), len(counts)
    columns = [
        *map(kernels.write_varints, (lengths[:n], lengths[n:], numbers[:s], numbers[s : 2 * s])),
        kernels.write_varints(numbers[2 * s :]) if whole else counts.astype("<f8").view(np.uint8),
        suffixes,
    ]
    inflated = sum(map(len, columns))
    head = _HEAD.pack(form.cut, n, s, key_bytes, inflated, base, whole)
    body = head + form.floors[:-1].astype("<f8").tobytes() + _deflate(columns, inflated)
    return body.ljust(_least_length(s, key_bytes, inflated), b"\0")


def decode(header: Header, body: bytes) -> CompactForm:
    _require(len(body) >= _HEAD.size, "it ends early")
    cut, n, s, key_bytes, inflated, base, whole = _HEAD.unpack_from(body)
    _require(0 < cut <= ALL and n <= min(header.size, header.events, s), "its counts are impossible")
    _require(4 * n <= inflated and len(body) >= _least_length(s, key_bytes, inflated), "it claims too much")
    bottom = level_count(cut)
    _require(len(body) >= _HEAD.size + 8 * bottom, "it ends early")
    floors = [*struct.unpack_from(f"<{bottom}d", body, _HEAD.size), 0.0]
    falling = all(above >= floor for above, floor in zip([header.total, *floors], floors, strict=False))
    _require(falling, "its floors are impossible")

    columns = np.frombuffer(_inflate(memoryview(body)[_HEAD.size + 8 * bottom :], inflated), np.uint8)
    fault, data, offsets, hashes, steps, total = kernels.read_columns(
        columns, n, s, key_bytes, base, whole, cut, bottom, header.seed
    )
    _require(not fault, _FAULTS[fault])
    missing = cut == ALL and total * _DRIFT < header.total
    _require(total / _DRIFT <= header.total and not missing, "its counters are impossible")
    return CompactForm(Keys.of_offsets(data, offsets), hashes, Steps(*steps), np.array(floors), cut)


def _codes(slack: Floats) -> Ints:
    """Slack only widens bounds, so it is stored rounded up to five significant bits."""
    bits = np.minimum(np.abs(slack).view(np.int64), LARGEST_CODE << SLACK_SHIFT)
    codes: Ints = (bits + ((1 << SLACK_SHIFT) - 1)) >> SLACK_SHIFT
    return codes


def _least_length(steps: int, key_bytes: int, inflated: int) -> int:
    """A body is padded to this length, so that a few bytes can never ask a reader for much memory."""
    return (64 * steps + key_bytes + inflated - (1 << 22)) // 256


def _deflate(columns: list[np.ndarray], length: int) -> bytes:
    if length < _WORTH_DEFLATING:
        return b"".join((_PLAIN_BLOCK.pack(1, length, length ^ 0xFFFF), *(column.data for column in columns)))
    deflater, pieces = zlib.compressobj(4, wbits=-15), []
    for column in columns:
        pieces.append(deflater.compress(column.data))
        if len(column) >= _WORTH_A_BLOCK and column is not columns[-1]:
            pieces.append(deflater.flush(zlib.Z_BLOCK))  # gives each column a Huffman code of its own
    return b"".join((*pieces, deflater.flush()))


def _inflate(stream: memoryview, length: int) -> bytes:
    """libdeflate is much faster than zlib here. What follows the stream's end is padding."""
    try:
        columns = bytes(deflate.deflate_decompress(stream, length + 1))
    except deflate.DeflateError:
        raise FormatError("the stored sketch is malformed: it does not inflate") from None
    _require(len(columns) == length, "it does not inflate to its stated length")
    return columns


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise FormatError(f"the stored sketch is malformed: {otherwise}")
