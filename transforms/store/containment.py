"""Whether some stored records hold all that others do, as far as ranges and counts can show it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..model.coverage import Holding, Part
from ..model.ranges import Ranges, aligned, clusters, coarsened, overlap, sizes, split, union, without
from .contents import StagedRecord, question_key, times_in
from .rivals import Share, shares_of


def holds(holders: Iterable[StagedRecord], others: Sequence[StagedRecord]) -> bool:
    """Each of the two sets of records must be disjoint."""
    theirs = shares_of(others)
    times = times_in(holding for _, holding in theirs)
    ours = [share for share in shares_of(list(holders)) if overlap(times_in([share.holding]), times)]
    is_known = all(holding.question for _, holding in (*ours, *theirs))
    if is_known and not (_has_offsets(ours, theirs) and _has_files(ours, theirs)):
        return False
    return _has_counts(ours, theirs, is_known)


def _has_offsets(ours: Sequence[Share], theirs: Sequence[Share]) -> bool:
    def offsets(shares: Iterable[Share]) -> Ranges:
        return union(split(holding.ranges)[0] for _, holding in shares)

    # Between a window's own sketch and its amendments lie only other windows' records.
    runs: dict[object, list[Share]] = defaultdict(list)
    is_of_rollups = all(record.is_rollup for record, _ in theirs)
    for share in ours:
        if not share.record.is_rollup:
            runs[is_of_rollups and share.record.span].append(share)
    of_runs = union(coarsened(offsets(shares), 1) for shares in runs.values())
    reach = union([of_runs, offsets(ours)])
    if any(holding.coarse for _, holding in theirs):
        reach = coarsened(reach, 1)
    # A late record lies in a later window's range, so only a roll-up's amendments can show that it has it.
    owns = {record.span for record, _ in theirs if not record.is_amendment}
    lone = offsets(share for share in theirs if share.record.span not in owns)
    late = union([of_runs, offsets(share for share in ours if share.holding.late)])
    return not without(offsets(theirs), reach) and not without(lone, late)


def _has_files(ours: Sequence[Share], theirs: Sequence[Share]) -> bool:
    """A file's positions are those of one window, so between windows only their numbers compare."""
    sets = aligned([split(holding.ranges)[1] for _, holding in (*ours, *theirs)])
    held, asked = sets[: len(ours)], sets[len(ours) :]
    if len({(record.span, record.is_rollup) for record, _ in (*ours, *theirs)}) == 1:
        return not without(union(asked), union(held))
    stretches = clusters(
        sorted(enumerate(share.holding for share in (*ours, *theirs)), key=lambda entry: _extent(entry[1])),
        lambda entry: _extent(entry[1]),
    )
    return all(
        sizes(sets[row] for row, _ in some if row >= len(ours))
        <= sizes(sets[row] for row, _ in some if row < len(ours))
        for some in stretches
    )


def _extent(holding: Holding) -> tuple[int, int]:
    return holding.parts[0].start, max(part.end for part in holding.parts)


def _has_counts(ours: Sequence[Share], theirs: Sequence[Share], is_known: bool) -> bool:
    # A roll-up of parts without coverage can be shown to hold only the very same parts.
    is_exact = any(record.is_rollup and not holding.question for record, holding in ours)
    questions: dict[object, list[tuple[Part, int]]] = defaultdict(list)
    for side, shares in enumerate((ours, theirs)):
        for _, holding in shares:
            questions[is_known and question_key(holding)] += ((part, side) for part in holding.parts)
    for parts in questions.values():
        for some in clusters(sorted(parts), lambda entry: (entry[0].start, entry[0].end)):
            held, asked = (sum(part.records for part, own in some if own == side) for side in (0, 1))
            if held < asked or (is_exact and asked and held != asked):
                return False
    return True
