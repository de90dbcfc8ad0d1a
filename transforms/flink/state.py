"""The state of the merging function: sketches in their stored form, in a few tiers of a few each.

PyFlink pickles an aggregate's state. So this one is lists of bytes that name their own format version, and
holds none of our classes. Each cut to the stored form adds error, so a sketch is cut once for each tier that
it rises, and not each time that another arrives.
"""

from itertools import chain

from ...sketches.sketch import Sketch
from ..sql import functions

Tiers = list[list[bytes]]

TIERS = 4
FAN_IN = 12


def empty() -> Tiers:
    return [[] for _ in range(TIERS)]


def add(state: Tiers, stored: bytes, tier: int = 0) -> None:
    """A tier that fills is merged into one sketch of the next. The last tier keeps its own merger."""
    parts = state[tier]
    parts.append(stored)
    if len(parts) >= FAN_IN and (whole := merged([parts])) is not None:
        parts.clear()
        add(state, whole.to_bytes(), min(tier + 1, len(state) - 1))


def add_all(state: Tiers, other: Tiers) -> None:
    for tier, parts in enumerate(other):
        for stored in parts:
            add(state, stored, tier)


def merged(state: Tiers) -> Sketch | None:
    return functions.merged(chain.from_iterable(reversed(state)))
