"""The options that choose and merge stored sketches, shared by the commands that read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ...transforms.model.calendar import CalendarWindows, mention_calendar
from ...transforms.model.clock import parse_instant, parse_zone
from ...transforms.store.selection import Rollup, Selection
from .options import INSTANT, WINDOW, gathered, kafka_config_option, merge_groups_option

if TYPE_CHECKING:
    from ...transforms.io.sinks.destination import Destination


@dataclass(frozen=True)
class Stored:
    """The values of `stored_options`."""

    locations: tuple[str, ...]
    since: str | None
    until: str | None
    groups: tuple[str, ...]
    view: str | None
    kafka_config: str | None

    def selection(self, rollup: Rollup) -> Selection:
        zone = parse_zone(rollup.calendar.zone if rollup.calendar else None)
        since, until = (
            None if text is None else parse_instant(text, zone) for text in (self.since, self.until)
        )
        return Selection(since, until, self.groups, self.view)

    def estimates_destination(self, place: str, rollup: Rollup) -> "Destination":
        from ...transforms.io.sinks.destination import Destination

        destination = replace(Destination.parse(place, self.kafka_config), windows=rollup.windows)
        # A folder of sketches may hold estimates too, since its readers pass over them.
        destination.check_apart("estimates", [each for each in self.locations if each.endswith(".avro")])
        return destination


def rollup_of(window: int | str | None, timezone: str | None, each: bool, merge_groups: bool) -> Rollup:
    """A settings file's `timezone` may be meant for `run`, so only a typed one must have a use."""
    if isinstance(window, str):
        return Rollup(CalendarWindows(window, timezone or "UTC"), each, merge_groups)
    if click.get_current_context().get_parameter_source("timezone") is ParameterSource.COMMANDLINE:
        raise click.UsageError("--timezone needs --window day, week or month; other windows follow UTC")
    rollup = Rollup(window, each, merge_groups)
    mention_calendar(rollup.windows, timezone)
    return rollup


stored_options = gathered(
    "stored",
    Stored,
    click.argument("locations", metavar="SKETCHES...", nargs=-1, required=True),
    click.option("--since", type=INSTANT, help="Use the windows that start at this time or later."),
    click.option("--until", type=INSTANT, help="Use the windows that end by this time."),
    click.option(
        "--group", "groups", metavar="GROUP", multiple=True, help="Use only this group; repeatable."
    ),
    click.option("--view", metavar="NAME", help="Use only the sketches of this view."),
    kafka_config_option,
)

timezone_option = click.option(
    "--timezone",
    metavar="ZONE",
    help="Of day, week and month, and then of --since and --until.  [default: UTC]",
)

key_pattern_option = click.option(
    "--key-pattern", metavar="PATTERN", help="Count only the keys that match, as in 'eu-*'."
)

rollup_options = gathered(
    "rollup",
    rollup_of,
    click.option(
        "--window", type=WINDOW, help="Merge into these, as in 1h, day or month.  [default: all in one]"
    ),
    timezone_option,
    click.option("--each", is_flag=True, help="Keep the stored windows apart, as sliding ones must be."),
    merge_groups_option,
)


def mention_sources(sources: Sequence[str]) -> None:
    """A second run on the same events, for other fields, is another source. Nothing else would show it."""
    if len(sources) > 1:
        names = ", ".join(map(repr, sources[:3])) + (", …" if len(sources) > 3 else "")
        click.echo(f"added up {len(sources):,} sources, as different events: {names}", err=True)
