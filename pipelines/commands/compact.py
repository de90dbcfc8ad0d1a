"""`freqsketch compact`: a folder of sketches kept in tiers."""

import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from ..terminal.progress import showing_progress
from .help import GroupedFlags
from .options import DURATION, typed
from .signals import stopping_on_signals

if TYPE_CHECKING:
    from ...transforms.store.compaction.outcome import Outcome
    from ...transforms.store.compaction.settings import Compaction

_UNREACHED = (
    "not reached: topics, estimates, rejects, reports and copies of these sketches; a running job's open "
    "windows; and the records themselves, from which a later run brings a key back"
)


@click.command("compact", cls=GroupedFlags)
@click.argument("folder")
@click.option(
    "--keep",
    "keeps",
    metavar="LENGTH[:AGE]",
    multiple=True,
    help="Keep such windows until they ended that long ago, or without an age for ever; repeatable.",
)
@click.option("--timezone", metavar="ZONE", help="Of day, week and month.  [default: UTC]")
@click.option(
    "--grace",
    type=DURATION,
    default="10m",
    show_default=True,
    help="How long a job's file stays after it has been gathered.",
)
@click.option("--forget", metavar="KEY", multiple=True, help="Take this key out of every sketch; repeatable.")
@click.option(
    "--hash-keys", metavar="FILE", help="For --forget: the secret under which the keys were hashed."
)
@click.option("--dry-run", is_flag=True, help="Say what would be done, and change nothing.")
@click.option("--follow", is_flag=True, help="Do it again every minute.")
def command(
    folder: str,
    keeps: tuple[str, ...],
    timezone: str | None,
    grace: int,
    forget: tuple[str, ...],
    hash_keys: str | None,
    dry_run: bool,
    follow: bool,
) -> None:
    """Keep a folder of sketches in tiers: roll them up, gather them, and delete what has expired.

    It may run beside jobs and readers. FOLDER is local or a URL, such as s3://bucket/stored/.

    \b
    Examples:
      freqsketch compact stored/ --keep 1m:2d --keep 1h:60d --keep day
      freqsketch compact stored/ --forget 10.0.0.7
    """
    from ...transforms.store.compaction.running import compact, keep_compacting
    from ...transforms.store.compaction.settings import Compaction, parse_keeps

    tiers = parse_keeps(keeps, timezone, lenient=not typed("timezone"))
    settings = Compaction(
        folder=folder, keeps=tiers, grace=grace, forget=forget, hash_keys=hash_keys, dry_run=dry_run
    )
    if follow:
        stop = threading.Event()
        with stopping_on_signals(stop.set):
            for outcome in keep_compacting(settings, stop):
                _tell(outcome, settings)
        return
    with showing_progress():
        outcome = compact(settings)
    _tell(outcome, settings)


def _tell(outcome: "Outcome", settings: "Compaction") -> None:
    for line in _lines(outcome, settings):
        click.echo(line, err=True)


def _lines(outcome: "Outcome", settings: "Compaction") -> Iterator[str]:
    from ...transforms.model.clock import format_duration

    def did(past: str, present: str) -> str:
        return f"would {present}" if settings.dry_run else past

    if outcome.gathered:
        yield f"{did('gathered', 'gather')} {_count(outcome.gathered, 'file')}"
    if made := [f"{count:,} of {tier}" for tier, count in outcome.rolled_up.items()]:
        yield f"{did('made', 'make')} windows: {', '.join(made)}"
    if outcome.folded:
        late = _count(outcome.folded, "sketch")
        yield f"{did('merged', 'merge')} {late} of expired windows into longer ones"
    if outcome.expired:
        yield f"{did('dropped', 'drop')} {_count(outcome.expired, 'expired sketch')}"
    if outcome.deleted:
        yield f"{did('deleted', 'delete')} {_count(outcome.deleted, 'file')}"
    if settings.forget:
        keys = _count(len(set(settings.forget)), "key")
        yield f"{did('took', 'take')} {keys} out of {_count(outcome.erased, 'sketch')}"
        yield _UNREACHED
    elif not outcome:
        yield "nothing to do"
    state = f"{settings.folder} {did('has', 'have')} {_count(outcome.files, 'file')}"
    if outcome.waiting:
        state += f"; a run after the grace of {format_duration(settings.grace)} deletes {outcome.waiting:,}"
    if outcome.stuck:
        state += f"; {outcome.stuck:,} cannot be gathered, and keep their windows from expiring"
    yield state


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('ch') else 's'}"
