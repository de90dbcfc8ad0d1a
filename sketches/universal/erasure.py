"""Taking keys out of a stored universal sketch."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..envelope import decode, encode
from . import body
from .compact_form import Steps
from .ladder import ALL


def without_keys(stored: bytes, keys: Iterable[bytes]) -> bytes:
    """The same bytes if it holds none of them. Otherwise what was counted of them leaves the total.

    What a level knows of the other keys stays true, so their estimates do. The events stay as many, since a
    sketch does not count them by key.
    """
    header, content = decode(stored)
    form = body.decode(header, content)
    if not (rows := [row for row in map(form.keys.find, keys) if row is not None]):
        return stored
    is_kept = np.ones(len(form.keys), np.bool_)
    is_kept[rows] = False
    steps, kept = form.steps, np.flatnonzero(is_kept)
    counts = steps.counted[np.diff(steps.keys, append=-1) != 0]
    total = float(counts[kept].sum())
    if form.cut != ALL:
        total = max(total, header.total - float(counts[~is_kept].sum()))
    stay, floors = np.flatnonzero(is_kept[steps.keys]), np.minimum(form.floors, total)
    numbers, levels = (is_kept.cumsum() - 1)[steps.keys[stay]], steps.levels[stay]
    left = Steps(numbers, levels, steps.counted[stay], np.minimum(steps.slack[stay], floors[levels]))
    form = replace(form, keys=form.keys.take(kept), hashes=form.hashes[kept], steps=left, floors=floors)
    return encode(header._replace(total=total), body.encode(form))
