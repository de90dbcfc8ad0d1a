"""Telling files that a user has exchanged for others from logs that rotation has moved on."""

from collections.abc import Sequence, Set

from ..model.coverage import Holding
from ..model.ranges import HEAD, TABLE, sizes

_FEW_LINES = 10


def is_exchange(held: Set[bytes], gone: Set[bytes], unseen: Set[bytes], is_later: bool) -> bool:
    """Whether the `unseen` files take the place of those that are `gone` from the `held` ones.

    An edited file keeps its beginning. Others are exchanged as a whole, and a table's also one by one.
    """
    if not (gone and unseen):
        return False
    is_edit = {log[:HEAD] for log in gone} <= {log[:HEAD] for log in unseen}
    return is_edit or (not is_later and (gone == held or all(log.startswith(TABLE) for log in gone)))


def moves_on(stored: Sequence[Holding], new: Sequence[Holding]) -> bool:
    """Whether the new events are a few late lines, or begin and end later than the stored, or earlier."""
    held, added = (sizes(one.ranges for one in side).total() for side in (stored, new))
    if all(one.late for one in new if one.ranges) and added <= max(held // 2, _FEW_LINES):
        return True
    before, after = (times_of(side) for side in (stored, new))
    return bool(before and after and (before[0] - after[0]) * (before[1] - after[1]) > 0)


def times_of(holdings: Sequence[Holding]) -> tuple[int, int] | None:
    times = [time for holding in holdings for time in holding.times or ()]
    return (min(times), max(times)) if times else None
