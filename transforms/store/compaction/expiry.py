"""Dropping the windows whose time is up: finer ones once a longer one is sole, and at last that too."""

from collections.abc import Iterator

from ...io.sinks.names import GATHERED, LOOSE, TIER
from ...io.storage.record import Row, is_retraction
from ...model.ranges import Spans
from ..progress import tracked
from ..tiers import tier_name
from .outcome import Outcome
from .rolling_up import Tiers, window_in
from .settings import Layout
from .workspace import Workspace


def expire_finer(workspace: Workspace, layout: Layout, tiers: Tiers, now: int, outcome: Outcome) -> None:
    """A finer file goes whole or stays whole, so that a reader who needed it notices that it has gone."""
    for tier, age in enumerate(layout.ages[:-1]):
        if age is None:
            return
        old = [name for name, starts in tiers.files_below(tier).items() if starts[0] < now - age]
        windows, counts = {}, {}
        for name in tracked("looking for what has expired", old, len(old)):
            labels = [(window_in(one.row), is_retraction(one.row)) for one in workspace.records(name)]
            counts[name] = sum(not is_empty for _, is_empty in labels)
            windows[name] = {tiers.window_over(tier, window) for window, _ in labels}
        ripe = {one for some in windows.values() for one in some if one.end <= now - age}
        due = sorted(window for window in ripe if not tiers.sole_over(window, tier))
        tiers.rebuild((tier, window) for window in due if tiers.state(window) is None)
        with workspace.locked():
            loose = (*workspace.of_kind(LOOSE).values(), *(workspace.relist().values() if ripe else ()))
            busy = Spans.joined([*(said.span for said in loose if said.kind == LOOSE), *tiers.doubtful])
            due = [window for window in due if not busy.meet(window)]
            spent = {*due, *(window for window in ripe if tiers.sole_over(window, tier))}
            dead = [name for name, some in windows.items() if some <= spent]
            if not (due or dead):
                continue
            # Jobs look for sole windows only before this time, so it is noted first.
            ends = workspace.ledger.tiers[name := tier_name(layout.tiers[tier])], *(one.end for one in due)
            latest = max((end for end in ends if end is not None), default=None)
            workspace.note(tiers={**workspace.ledger.tiers, name: latest})
            tiers.make_sole(tier, due)
        for name in dead:
            workspace.delete(name)
            outcome.deleted += 1
            outcome.expired += counts[name]


def expire_last(workspace: Workspace, cutoff: int | None, outcome: Outcome) -> None:
    """The finest go first, or they would be taken for all that there is of their time."""

    def kept(name: str) -> Iterator[Row]:
        for found in workspace.records(name):
            if not has_expired(found.row):
                yield found.row
            else:
                outcome.expired += not is_retraction(found.row)

    def has_expired(row: Row) -> bool:
        return cutoff is not None and window_in(row).end <= cutoff

    tiers = sorted(workspace.of_kind(TIER).items(), key=lambda entry: entry[1].length)
    files = [*workspace.of_kind(GATHERED).items(), *tiers] if cutoff is not None else []
    old = [
        name
        for name, said in files
        if cutoff and said.starts[0] < cutoff and any(has_expired(one.row) for one in workspace.records(name))
    ]
    expired = workspace.ledger.expired
    if old or (expired is not None and (cutoff is None or cutoff < expired)):  # An age may have been raised.
        workspace.note(expired=cutoff)
    for name in old:
        workspace.write(name, kept(name))
        outcome.deleted += name not in workspace.names
