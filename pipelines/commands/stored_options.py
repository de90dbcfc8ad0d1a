"""The options that choose and merge stored sketches, shared by the commands that read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from ...transforms.store.selection import Rollup, Selection
from ...transforms.store.settings import parse_per, parse_query_rollup, parse_rollup, parse_selection
from .options import INSTANT, WINDOW, Parsed, gathered, kafka_config_option, merge_groups_option, typed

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
    by: tuple[str, ...] = ()
    where: str | None = None

    def selection(self, rollup: Rollup) -> Selection:
        return parse_selection(self.since, self.until, self.groups, self.view, rollup, self.by, self.where)

    def estimates_destination(self, place: str, rollup: Rollup) -> "Destination":
        from ...transforms.store.querying import estimates_destination

        return estimates_destination(place, self.locations, rollup, self.kafka_config)


def rollup_of(window: int | str | None, timezone: str | None, each: bool, merge_groups: bool) -> Rollup:
    """A settings file's `timezone` may be meant for `run`, so only a typed one must have a use."""
    return parse_rollup(window, timezone, each, merge_groups, lenient=not typed("timezone"))


def _query_rollup(
    window: int | str | None,
    timezone: str | None,
    each: bool,
    merge_groups: bool,
    slide: int | str | None,
    across: str,
    per: int | str | None,
) -> Rollup:
    per = None if across == "sum" and not typed("per") else per
    return parse_query_rollup(
        window, timezone, each, merge_groups, slide, across, per, lenient=not typed("timezone")
    )


_STORED_OPTIONS = (
    click.argument("locations", metavar="SKETCHES...", nargs=-1, required=True),
    click.option("--since", type=INSTANT, help="Use the windows from this time on; 30d is 30 days ago."),
    click.option("--until", type=INSTANT, help="Use the windows that end by this time or age."),
    click.option(
        "--group", "groups", metavar="GROUP", multiple=True, help="Use only this group; repeatable."
    ),
    click.option("--view", metavar="NAME", help="Use only the sketches of this view."),
    kafka_config_option,
)
stored_options = gathered("stored", Stored, *_STORED_OPTIONS)
sliced_options = gathered(
    "stored",
    Stored,
    *_STORED_OPTIONS,
    click.option(
        "--by",
        metavar="FIELD",
        multiple=True,
        help="Keep this field of the groups, and merge the others; repeatable.",
    ),
    click.option(
        "--where", metavar="SQL", help="Use only the groups, or keys, that pass: \"device = 'ios'\"."
    ),
)

timezone_option = click.option(
    "--timezone",
    metavar="ZONE",
    help="Of day, week and month, and then of --since and --until.  [default: UTC]",
)

key_pattern_option = click.option(
    "--key-pattern", metavar="PATTERN", help="Count only the keys that match, as in 'eu-*'."
)

_ROLLUP_OPTIONS = (
    click.option(
        "--window", type=WINDOW, help="Merge into these, as in 1h, day or month.  [default: all in one]"
    ),
    timezone_option,
    click.option("--each", is_flag=True, help="Keep the stored windows apart, as sliding ones must be."),
    merge_groups_option,
)
rollup_options = gathered("rollup", rollup_of, *_ROLLUP_OPTIONS)
query_rollup_options = gathered(
    "rollup",
    _query_rollup,
    *_ROLLUP_OPTIONS,
    click.option("--slide", type=WINDOW, help="Start a --window this often, as in 1d or day."),
    click.option(
        "--across",
        metavar="TEXT",
        default="sum",
        show_default=True,
        help="A key's frequency is its sum, peak, count (of windows), count:T or excess:L (over a limit).",
    ),
    click.option(
        "--per",
        type=Parsed("window|group", parse_per),
        help="For --across: in each 1m, day, … or in each group.  [default: each stored window]",
    ),
)


def mention_sources(sources: Sequence[str]) -> None:
    """A second run on the same events, for other fields, is another source. Nothing else would show it."""
    if len(sources) > 1:
        names = ", ".join(map(repr, sources[:3])) + (", …" if len(sources) > 3 else "")
        click.echo(f"added up {len(sources):,} sources, as different events: {names}", err=True)
