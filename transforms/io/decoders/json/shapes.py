"""The shape of a JSON message: its text, with a hole for each string, number or literal that is a value.

One producer's messages mostly share a shape, and comparing text is quicker than parsing it. Any scalars in
the holes make valid JSON again, with the wanted fields in the same places.
"""

import re

import numpy as np

from .....sketches.arrays import Ints
from .. import tags
from .kernels import MORE_TEXT, UNWANTED_SCALAR

_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*"(?P<colon>\s*:)?|[-+.\w]+')


def shape_of(message: bytes, cells: Ints) -> Ints | None:
    """The shape of a valid message, given its cells; None if one of them is no scalar."""
    slots = {}
    for slot, (tag, first, last) in enumerate(cells.tolist()):
        if tag in (tags.OBJECT, tags.ARRAY):
            return None
        if tag == tags.MISSING:
            continue
        quoted = tag in (tags.TEXT, tags.ESCAPED)
        slots[last if tag in (tags.NULL, tags.BOOLEAN) else first - quoted] = slot
    rows: list[tuple[int, int, int, int]] = []
    at = 0
    for token in _TOKEN.finditer(message):
        if token["colon"] is None:
            rows += _text(message[at : token.start()], slots.get(token.start(), UNWANTED_SCALAR))
            at = token.end()
    return np.array(rows + _text(message[at:], MORE_TEXT), np.int64)


def as_word(text: bytes) -> int:
    """The first eight bytes, as the kernels load them."""
    return int.from_bytes(text[:8].ljust(8, b"\0"), "little", signed=True)


def _text(text: bytes, then: int) -> list[tuple[int, int, int, int]]:
    pieces = [text[at : at + 8] for at in range(0, len(text), 8)] or [b""]
    thens = [MORE_TEXT] * (len(pieces) - 1) + [then]
    return [
        (as_word(piece), as_word(b"\xff" * len(piece)), len(piece), after)
        for piece, after in zip(pieces, thens, strict=True)
    ]
