"""Kafka's codecs for kernels, which call the C libraries inside `lz4`, `zstandard` and `deflate`.

Producers write batches of a few kilobytes, and a call from Python for each would keep other threads waiting.
"""

import ctypes
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...sketches.arrays import Bytes, Ints
from ...sketches.compiled import kernel
from .snappy_kernels import unsnap

_GZIP, _SNAPPY, _LZ4, _ZSTD = 1, 2, 3, 4  # as Kafka numbers them
_LIBRARIES = {
    _GZIP: (
        "deflate._deflate",
        ("libdeflate_alloc_decompressor", "libdeflate_gzip_decompress_ex", "libdeflate_free_decompressor"),
    ),
    _LZ4: (
        "lz4.frame._frame",
        ("LZ4F_createDecompressionContext", "LZ4F_decompress", "LZ4F_freeDecompressionContext"),
    ),
    _ZSTD: ("zstandard._cffi", ("ZSTD_createDCtx", "ZSTD_decompressDCtx", "ZSTD_freeDCtx")),
}
_LZ4_VERSION = 100

# A decompressor is an array: a codec, the addresses of its functions, and the words that they write to.
_CODEC, _CREATE, _DECOMPRESS, _FREE, _CONTEXT, _WRITTEN, _READ = range(7)


def decompressor_for(codec: int) -> Ints | None:
    """None unless the installed library lends its functions for this codec of Kafka's."""
    functions = _functions(codec)
    return None if functions is None else np.array([codec, *functions, 0, 0, 0])


@cache
def _functions(codec: int) -> list[int] | None:
    if codec == _SNAPPY:
        return [0, 0, 0]
    if codec not in _LIBRARIES or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    module, names = _LIBRARIES[codec]
    if not ((spec := find_spec(module)) and spec.origin):
        return None
    try:
        library = ctypes.CDLL(spec.origin)
        return [ctypes.cast(library[name], ctypes.c_void_p).value or 0 for name in names]
    except (OSError, AttributeError):
        return None


def _call_at(typing: Any, address: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word] * len(words)).as_pointer())
        return builder.call(function, cgutils.unpack_tuple(builder, arguments[1], len(words)))

    return types.int64(types.int64, types.Tuple([types.int64] * len(words))), generate


_call = intrinsic(_call_at)
"""`_call(address, arguments)` calls a C function whose arguments and result are sizes and pointers."""


@kernel
def open_decompressor(state: Ints) -> bool:
    if state[_CODEC] == _SNAPPY:
        return True
    if state[_CODEC] == _LZ4:
        _call(state[_CREATE], (np.int64(state.ctypes.data) + 8 * _CONTEXT, _LZ4_VERSION))
    else:
        state[_CONTEXT] = _call(state[_CREATE], ())
    return bool(state[_CONTEXT])


@kernel
def close_decompressor(state: Ints) -> None:
    if state[_CODEC] != _SNAPPY:
        _call(state[_FREE], (state[_CONTEXT],))


@kernel
def decompress(state: Ints, codec: int, data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    """Writes the content of `data[start:end]` from `out[at]` on, and gives its end.

    That is -1 if the block is of another codec, is damaged or does not fit. The decompressor is then spent.
    """
    if codec != state[_CODEC]:
        return -1
    if codec == _SNAPPY:
        return unsnap(data, start, end, out, at)
    source, target = np.int64(data.ctypes.data) + start, np.int64(out.ctypes.data) + at
    function, context, room = state[_DECOMPRESS], state[_CONTEXT], len(out) - at
    if codec == _ZSTD:
        written: int = _call(function, (context, target, room, source, end - start))
        return at + written if written >= 0 else -1
    state[_WRITTEN], state[_READ], words = room, end - start, np.int64(state.ctypes.data)
    to_written, to_read = words + 8 * _WRITTEN, words + 8 * _READ
    if codec == _GZIP:
        status = (
            _call(function, (context, source, end - start, target, room, to_read, to_written)) & 0xFFFFFFFF
        )
    else:
        status = _call(function, (context, target, to_written, source, to_read, 0))
    return int(at + state[_WRITTEN]) if status == 0 and state[_READ] == end - start else -1
