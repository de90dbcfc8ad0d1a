"""Which stored records share events, and so cannot both count."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

from ...sketches.errors import MergeError
from ..io.storage.record import identity_of, window_of
from ..model.coverage import Holding, Part
from ..model.ranges import aligned, overlap
from .contents import StagedRecord, question_key
from .tiers import tier_of

Rivals = dict[StagedRecord, set[StagedRecord]]


class Share(NamedTuple):
    """One holding of a record."""

    record: StagedRecord
    holding: Holding

    @property
    def is_plain(self) -> bool:
        """Whether its ranges alone tell what it has in common with a run's sketches of its window."""
        return not self.record.is_rollup and (bool(self.holding.ranges) or self.record.is_amendment)


def rivals_among(records: Sequence[StagedRecord]) -> Rivals:
    """Raises if two may share events, and coverage cannot settle which to take.

    Only records of one question, or of one source, are rivals.
    """
    kin: dict[object, list[Share]] = defaultdict(list)
    for share in shares_of(records):
        kin[share.holding.source].append(share)
        if share.holding.question:
            kin[question_key(share.holding)].append(share)
    rivals: Rivals = defaultdict(set)
    for shares in {tuple(map(id, shares)): shares for shares in kin.values()}.values():
        for one, other in sharing_events(shares):
            rivals[one.record].add(other.record)
            rivals[other.record].add(one.record)
    return dict(rivals)


def shares_of(records: Sequence[StagedRecord]) -> list[Share]:
    return [Share(record, holding) for record in records for holding in record.holdings]


def sharing_events(shares: Sequence[Share]) -> Iterator[tuple[Share, Share]]:
    cells: dict[tuple[tuple[int, int], str | None], list[Share]] = defaultdict(list)
    for share in shares:
        cells[share.record.span, share.record.labels["group"]].append(share)
    earlier: dict[str | None, list[list[Share]]] = defaultdict(list)
    for ((start, _), group), cell in sorted(cells.items(), key=lambda entry: entry[0][0]):
        plain, others = ([one for one in cell if one.is_plain == kind] for kind in (True, False))
        yield from _overlapping(plain)
        pairs = [combinations(others, 2), product(others, plain)]
        for name in list(earlier) if group is None else (group, None):
            earlier[name] = [before for before in earlier[name] if before[0].record.span[1] > start]
            pairs += [product(before, cell) for before in earlier[name]]
        earlier[group].append(cell)
        yield from (pair for some in pairs for pair in some if _share_events(*pair))


def _overlapping(shares: Sequence[Share]) -> Iterator[tuple[Share, Share]]:
    """One sweep, since a window may have thousands of amendments."""
    if len(shares) < 2:
        return
    sets = aligned([share.holding.ranges for share in shares])
    ranges = sorted((log, *one, row) for row, own in enumerate(sets) for log in own for one in own[log])
    reaching: list[tuple[bytes, int, int]] = []
    for log, first, stop, row in ranges:
        reaching = [one for one in reaching if one[0] == log and one[1] > first]
        yield from ((shares[other], shares[row]) for *_, other in reaching if other != row)
        reaching.append((log, stop, row))


def _share_events(one: Share, other: Share) -> bool:
    (first, ours), (second, theirs) = one, other
    groups = first.groups(ours), second.groups(theirs)
    if first is second or (groups[0] and groups[1] and groups[0].isdisjoint(groups[1])):
        return False
    if first.origin == second.origin and tier_of(first.labels) and tier_of(second.labels):
        return False  # They were counted together.
    if not (ours.question and theirs.question):
        return _share_by_name(one, other)
    if not (_meet(ours.parts, theirs.parts) and _may_share_logs(one, other)):
        return False
    if len(ours.parts) == len(theirs.parts) == 1 and _are_staggered(ours.parts[0], theirs.parts[0]):
        raise MergeError(_describe(first, second, ours.source))
    return not (ours.ranges and theirs.ranges) or overlap(*aligned([ours.ranges, theirs.ranges]))


def _may_share_logs(one: Share, other: Share) -> bool:
    """The counts of rejects have no ranges, so only their source tells whether they are the same."""
    is_namesake = one.holding.source == other.holding.source
    if one.holding.ranges and other.holding.ranges:
        ours, theirs = aligned([one.holding.ranges, other.holding.ranges])
        return is_namesake or not ours.keys().isdisjoint(theirs)
    return is_namesake and not (one.record.is_amendment or other.record.is_amendment)


def _share_by_name(one: Share, other: Share) -> bool:
    """For a record that does not say what it holds: any other of its source and time may hold the same."""
    (first, ours), (second, theirs) = one, other
    if ours.source != theirs.source:
        return False
    if first.is_last_copy or second.is_last_copy or identity_of(first.labels) == identity_of(second.labels):
        # What a run adds to a sketch without coverage, it has shown to be new.
        added = any(
            record.is_amendment and holding.question and rival.labels["coverage"]
            for (record, holding), rival in ((one, second), (other, first))
        )
        return not added and _meet(ours.parts, theirs.parts)
    grounds = [(each.labels["merged_by"], each.span, each.labels["group"]) for each in (first, second)]
    is_only_counts = any(not each.labels["events"] for each in (first, second))
    if grounds[0] == grounds[1] or (is_only_counts and grounds[0][2] != grounds[1][2]):
        return False
    raise MergeError(_describe(first, second, ours.source))


def _meet(parts: Sequence[Part], others: Sequence[Part]) -> bool:
    return any(one.start < other.end and other.start < one.end for one in parts for other in others)


def _are_staggered(one: Part, other: Part) -> bool:
    return (one.start - other.start) * (one.end - other.end) > 0


def _describe(first: StagedRecord, second: StagedRecord, source: str) -> str:
    one, other = (
        f"{window_of(record.labels) or 'the whole input'} in {record.origin}" for record in (first, second)
    )
    if first.labels["merged_by"] != second.labels["merged_by"]:
        advice = "give a roll-up or its inputs, not both"
    elif first.span[1] - first.span[0] == second.span[1] - second.span[0]:
        advice = "sliding windows can only be taken one by one, with `each`, and so can days of two zones"
    else:
        advice = "give the sketches of one window length only"
    return f"sketches of source {source!r} overlap, so events would count twice: {one}, and {other}; {advice}"
