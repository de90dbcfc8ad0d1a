"""One pass of `compact` over a folder."""

import contextlib
import logging
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ....sketches.errors import ArgumentError
from ...io import filesystem
from ...io.hashed_keys import SecretFile
from ...io.sinks.names import GATHERED, LOOSE, TIER
from ...model.clock import SECOND
from ...model.errors import SinkError, SourceError
from ..folders import list_folder, list_folders
from ..locations import WHO_WRITES
from ..tiers import is_sole, tier_name, tier_of
from .absorbing import Absorption, delete_absorbed, unabsorbed
from .erasure import Erasure
from .expiry import expire_finer, expire_last
from .lease import alone_in
from .outcome import Outcome
from .rolling_up import Tiers, window_in
from .settings import Compaction, Layout
from .workspace import Workspace

_PAUSE_SECONDS = 60.0
_REST_PER_PASS = 4
_log = logging.getLogger(__name__)


def compact(settings: Compaction, now: int | None = None) -> Outcome:
    """`now` is the time from which ages and the grace count, by default the present."""
    path, outcome = settings.folder, Outcome()
    if not is_folder(path):
        raise ArgumentError(f"{path} is not a folder of sketches; {WHO_WRITES}")
    hasher = SecretFile.examine(settings.hash_keys).open() if settings.hash_keys and settings.forget else None
    erasure = Erasure(settings.forget, hasher, outcome)
    with _opened(path, settings.dry_run) as workspace:
        if settings.keeps:
            _keep(workspace, settings, time.time_ns() // 1000 if now is None else now, outcome)
        if settings.forget:
            erasure.run(workspace, dry_run=settings.dry_run)
        outcome.files = len(workspace.names)
    for folder in list_folders(path) if settings.forget else ():
        if folder.path.rstrip("/") != path.rstrip("/"):
            with _opened(folder.path, settings.dry_run) as workspace:
                erasure.run(workspace, dry_run=settings.dry_run)
    erasure.require_all_reached()
    return outcome


def keep_compacting(settings: Compaction, stop: threading.Event) -> Iterator[Outcome]:
    """What each pass does, until `stop` is set. One that cannot read or write is tried again."""
    if settings.dry_run or settings.forget:
        raise ArgumentError(
            f"`follow` has no end, and takes no `{'forget' if settings.forget else 'dry_run'}`"
        )
    is_waiting = False
    while not stop.is_set():
        began = time.monotonic()
        try:
            if not is_folder(settings.folder):
                if not is_waiting:
                    _log.warning("there are no files in %s; waiting for them", settings.folder)
                is_waiting = True
            elif outcome := compact(settings):
                yield outcome
        except (SinkError, SourceError) as error:
            _log.warning("%s; it is tried again", error)
        due = began + max(_PAUSE_SECONDS, _REST_PER_PASS * (time.monotonic() - began))
        while not stop.is_set() and time.monotonic() < due:
            time.sleep(0.25)  # `stop.wait` holds a lock that a signal handler would need


def is_folder(path: str) -> bool:
    return Path(path).is_dir() if filesystem.is_local(path) else bool(filesystem.entries(path)[0])


@contextlib.contextmanager
def _opened(path: str, dry_run: bool) -> Iterator[Workspace]:
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory())) if dry_run else None
        check = (lambda: None) if dry_run else stack.enter_context(alone_in(path))
        yield Workspace(list_folder(path), check, scratch)


def _keep(workspace: Workspace, settings: Compaction, now: int, outcome: Outcome) -> None:
    existing = workspace.ledger.tiers if workspace.ledger.serial else _tiers_found(workspace)
    stored = (*workspace.of_kind(LOOSE).values(), *workspace.of_kind(GATHERED).values())
    layout = Layout.of(settings, min((said.length for said in stored if said.length), default=None), existing)
    tiers, wanted = Tiers(workspace, layout, outcome), {tier_name(tier): None for tier in layout.tiers}
    if wanted.keys() != workspace.ledger.tiers.keys() or workspace.ledger.is_adding:
        _add_tiers(workspace, layout, tiers, wanted | dict(existing))
    for batch in unabsorbed(workspace):
        Absorption(workspace, layout, tiers, outcome).run(batch, now)
        delete_absorbed(workspace, (now - settings.grace) / SECOND, outcome)
    delete_absorbed(workspace, (now - settings.grace) / SECOND, outcome)
    expire_finer(workspace, layout, tiers, now, outcome)
    expire_last(workspace, layout.cutoff(now), outcome)
    outcome.waiting = len(workspace.ledger.absorbed)


def _tiers_found(workspace: Workspace) -> dict[str, int | None]:
    """What the ledger would say of the tiers, if it had not been deleted."""
    found: dict[str, int | None] = {}
    for name in workspace.of_kind(TIER):
        for row in (record.row for record in workspace.records(name)):
            if tier := tier_of(row):
                ends = found.get(tier_name(tier)), window_in(row).end if is_sole(row) else None
                found[tier_name(tier)] = max((end for end in ends if end is not None), default=None)
    return found


def _add_tiers(workspace: Workspace, layout: Layout, tiers: Tiers, wanted: dict[str, int | None]) -> None:
    """Makes the tiers anew from all that the folder has."""
    changed = set()
    for name, said in (workspace.of_kind(GATHERED) | workspace.of_kind(TIER)).items():
        above = 0 if said.kind == GATHERED else sum(tier.length <= said.length for tier in layout.tiers)
        for found in workspace.records(name):
            if not above:
                layout.check(window_in(found.row), found.origin)
            changed.add((above, window_in(found.row)))
    if changed or workspace.ledger.serial:
        workspace.note(tiers=wanted, is_adding=True)
        tiers.rebuild(changed)
        workspace.note(is_adding=False)
    else:  # The first batch's note has them, so that a run that is refused leaves nothing.
        workspace.ledger = replace(workspace.ledger, tiers=wanted)
