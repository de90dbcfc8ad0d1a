"""Reads the stored form of a sketch of any kind."""

from .envelope import decode
from .errors import ArgumentError, FormatError
from .registry import sketch_class
from .sketch import Sketch

__all__ = ["decode", "from_bytes"]


def from_bytes(data: bytes) -> Sketch:
    """Reads a stored sketch of any kind. Damaged bytes raise `FormatError`."""
    header, body = decode(data)
    try:
        sketch = sketch_class(header.kind)._from_body(header, body)
    except ArgumentError as error:
        raise FormatError(f"the stored sketch is malformed: {error}") from None
    sketch.events, sketch.total = header.events, header.total
    return sketch
