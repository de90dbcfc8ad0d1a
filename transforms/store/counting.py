"""Which of some stored records count, so that every event does once. All readers and writers ask here."""

import heapq
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import add, attrgetter
from typing import Any

from ..io.storage.record import window_of
from ..model.coverage import Holding, differences
from ..model.ranges import Ranges, aligned, clusters, overlap, union
from .containment import holds
from .contents import StagedRecord, question_key
from .rivals import Rivals, rivals_among, shares_of
from .tiers import is_sole

_Choice = tuple[tuple[int, ...], tuple[Any, ...]]
"""What some records are worth, and the records as a linked list."""

_MOST_CHOICES = 256
_MOST_TOLD = 3
_log = logging.getLogger(__name__)


class Notices:
    """Warnings about stored sketches. Each is given once, and of each kind only the first few."""

    def __init__(self) -> None:
        self.overlaps = 0
        """How often records were left out."""
        self._given: dict[str, set[object]] = defaultdict(set)

    def tell(self, kind: str, subject: object, text: str) -> None:
        given = self._given[kind]
        if subject not in given and len(given) < _MOST_TOLD:
            given.add(subject)
            more = "; any further cases are not listed" if len(given) == _MOST_TOLD else ""
            _log.warning("%s%s", text, more)

    def two_questions(self, place: str, one: Holding, other: Holding, advice: str) -> None:
        settings = differences(one.question or {}, other.question or {})
        self.tell(
            "questions",
            frozenset(map(question_key, (one, other))),
            f"{place} another question's sketches of the same records, and the two are added up, so a "
            f"record may count twice: they differ in {settings}; {advice}",
        )


def counted(records: Iterable[StagedRecord], notices: Notices | None = None) -> Iterator[StagedRecord]:
    """Of one result's records, given in order of start, the disjoint set that holds most.

    It warns if that is not all, and raises `MergeError` if windows overlap and cannot be told apart.
    """
    notices = notices or Notices()
    for cluster in clusters(records, attrgetter("span")):
        groups = {record.labels["group"] for record in cluster}
        has_all_groups = any(one.labels["group"] is None and one.labels["events"] for one in cluster)
        if len(cluster) > 1 and (len(groups) < len(cluster) or has_all_groups):
            cluster = _settle(cluster, notices)
            _mind_questions(cluster, notices)
        yield from cluster


def _settle(cluster: list[StagedRecord], notices: Notices) -> list[StagedRecord]:
    if not (rivals := rivals_among(cluster)):
        return cluster
    contested = [record for record in cluster if record in rivals]
    chosen = fullest(contested, rivals)
    earlier = [one for one in contested if one.is_last_copy and not one.is_settled and one not in chosen]
    if kept := {one for one in earlier if not holds(rivals[one] & chosen, [one])}:
        ousted = {rival for one in fullest(list(kept), rivals) for rival in rivals[one]}
        chosen = fullest([one for one in contested if one not in ousted], rivals)
    left_out = [record for record in contested if record not in chosen]
    while some := fullest(left_out, rivals):
        holders = {rival for one in some for rival in rivals[one]} & chosen
        if not holds(holders, list(some)):
            doubtful = [one for one in left_out if one in some]
            lost = next((one for one in doubtful if not holds(rivals[one] & chosen, [one])), doubtful[0])
            _tell_of_overlap(lost, min(rivals[lost] & chosen, key=cluster.index, default=lost), notices)
            break
        left_out = [record for record in left_out if record not in some]
    return [record for record in cluster if record in chosen or record not in rivals]


def fullest(records: Sequence[StagedRecord], rivals: Rivals, *, by_age: bool = True) -> set[StagedRecord]:
    """Those without a rival among them that have most records. Of equals: parts, final ones, the newer.

    It goes through the records in order, with the best choice so far for each set of later ones that is
    ruled out. Windows and offsets lie in a line, so there are few such sets.
    """
    order = sorted(records, key=_place)
    rows = {record: row for row, record in enumerate(order)}
    choices: dict[frozenset[int], _Choice] = {frozenset(): ((0,) * 4, ())}
    for row, record in enumerate(order):
        later = frozenset(rows[one] for one in rivals.get(record, ()) if rows.get(one, 0) > row)
        worth = _worth(record, by_age)
        following: dict[frozenset[int], _Choice] = {}
        for barred, (score, taken) in choices.items():
            options = [(barred - {row} if row in barred else barred, score, taken)]
            if row not in barred:
                options.insert(0, (barred | later, tuple(map(add, score, worth)), (record, taken)))
            for key, total, chain in options:
                if key not in following or total > following[key][0]:
                    following[key] = total, chain
        choices = dict(heapq.nlargest(_MOST_CHOICES, following.items(), key=lambda entry: entry[1][0]))
    chosen, (_, chain) = set(), choices[frozenset()]
    while chain:
        record, chain = chain
        chosen.add(record)
    return chosen


def _place(record: StagedRecord) -> tuple[object, ...]:
    ranges = record.holdings[0].ranges if record.is_amendment and record.holdings else {}
    first = min(((log, own[0]) for log, own in ranges.items()), default=())
    group = record.labels["group"]
    return record.span[0], -record.span[1], group is not None, group or "", first


def _worth(record: StagedRecord, by_age: bool) -> tuple[int, ...]:
    fineness = sum((not record.is_rollup, not record.is_earlier, not record.is_settled))
    ranks = 1, fineness, record.labels["final"], int(record.written * 1e6) * by_age
    return tuple(max(record.records, 1) * rank for rank in ranks)


def _tell_of_overlap(lost: StagedRecord, rival: StagedRecord, notices: Notices) -> None:
    one, other = (f"{window_of(each.labels) or 'the whole input'} in {each.origin}" for each in (lost, rival))
    remedy = (
        "to have them, delete that result and merge again from all its parts"
        if rival.is_earlier
        else "to have them, run once more over all the records, into one place, and read only that"
    )
    if is_sole(rival.labels):
        remedy = f"its parts have expired, so give them a greater age; to accept it, delete {lost.origin}"
    notices.overlaps += 1
    notices.tell(
        "overlap",
        lost.span,
        f"some records may be left out: the sketch of {one} overlaps that of {other}, which is not shown "
        f"to hold all of it, and a sketch cannot be split; {remedy}",
    )


def _mind_questions(cluster: Sequence[StagedRecord], notices: Notices) -> None:
    """Two questions may be meant to add up, but it is also how a changed setting doubles a history."""
    asked: dict[object, list[Holding]] = defaultdict(list)
    for _, holding in shares_of(cluster):
        if holding.question:
            asked[question_key(holding)].append(holding)
    if len(asked) < 2:
        return
    seen: dict[bytes, list[tuple[Holding, Ranges]]] = defaultdict(list)
    wholes = aligned([union(aligned([one.ranges for one in same])) for same in asked.values()])
    for (holding, *_), whole in zip(asked.values(), wholes, strict=True):
        for log, own in whole.items():
            for other, theirs in seen[log]:
                if overlap({log: own}, theirs):
                    notices.two_questions(
                        "the store has", other, holding, "unless that is meant, keep them apart"
                    )
            seen[log].append((holding, whole))
