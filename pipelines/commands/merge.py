"""`freqsketch merge`: stored sketches rolled up into fewer."""

import threading

import click

from ...transforms.store.selection import Rollup
from ...transforms.store.settings import EVERY, MERGE_LATENESS
from ..terminal.progress import showing_progress
from .help import GroupedFlags
from .options import DURATION, NAME, typed
from .signals import stopping_on_signals
from .stored_options import Stored, mention_sources, rollup_options, stored_options


@click.command("merge", cls=GroupedFlags)
@stored_options
@rollup_options
@click.option("--sketches", metavar="DEST", required=True, help="The file, folder or topic to write.")
@click.option("--source", type=NAME, help="Name this merge; a later one of that name replaces its results.")
@click.option("--follow", is_flag=True, help="Keep merging as the topics grow, window by window.")
@click.option(
    "--every",
    type=DURATION,
    default=EVERY,
    show_default=True,
    help="With --follow: time between interim results.",
)
@click.option(
    "--lateness",
    type=DURATION,
    default=MERGE_LATENESS,
    show_default=True,
    help="With --follow: how long to wait for a silent source, and to keep a closed window at hand.",
)
@click.option("--consumer-group", metavar="NAME", help="With --follow: resume from this group's offsets.")
def command(
    stored: Stored,
    rollup: Rollup,
    sketches: str,
    source: str | None,
    follow: bool,
    every: int,
    lateness: int,
    consumer_group: str | None,
) -> None:
    """Roll stored sketches up: minutes into hours, sites into one.

    SKETCHES are files, folders, globs or kafka://host:port/topic. Sources are added up, and a window that was
    written twice counts once.

    \b
    Examples:
      freqsketch merge minutes/ --window 1h --sketches hours/
      freqsketch merge kafka://eu:9092/minutes kafka://us:9092/minutes \\
          --follow --window 1h --sketches kafka://eu:9092/hours
    """
    if not follow and (flag := typed("every", "lateness", "consumer_group")):
        raise click.UsageError(f"{flag} needs --follow")

    from ...transforms.io.sinks.destination import Destination
    from ...transforms.store.merge_settings import Merge
    from ...transforms.store.merging import merge_once

    destination = Destination.parse(sketches, stored.kafka_config)
    merge = Merge(
        stored.locations, destination, rollup, stored.selection(rollup), stored.kafka_config, source
    )
    if follow:
        from ...transforms.store.following.merge import follow_topics
        from ...transforms.store.following.rolling import Pace

        stop = threading.Event()
        with stopping_on_signals(stop.set):
            follow_topics(merge, Pace(every, lateness), consumer_group, stop)
    else:
        with showing_progress():
            summary = merge_once(merge)
        count, events = summary.sketches, summary.events
        written = (
            f"{count:,} sketch{'' if count == 1 else 'es'} of {events:,} event{'' if events == 1 else 's'}"
        )
        click.echo(f"wrote {written} to {merge.destination}", err=True)
        mention_sources(summary.sources)
