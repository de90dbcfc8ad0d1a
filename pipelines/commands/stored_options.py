"""The options that choose and merge stored sketches, shared by the commands that read them."""

from collections.abc import Sequence
from dataclasses import dataclass

import click

from ...transforms.io.storage.selection import Rollup, Selection
from .options import DURATION, INSTANT, gathered, kafka_config_option, merge_groups_option


@dataclass(frozen=True)
class Stored:
    """The values of `stored_options`."""

    locations: tuple[str, ...]
    since: int | None
    until: int | None
    groups: tuple[str, ...]
    kafka_config: str | None

    @property
    def selection(self) -> Selection:
        return Selection(self.since, self.until, self.groups)


stored_options = gathered(
    "stored",
    Stored,
    click.argument("locations", metavar="SKETCHES...", nargs=-1, required=True),
    click.option("--since", type=INSTANT, help="Use the windows that start at this time or later."),
    click.option("--until", type=INSTANT, help="Use the windows that end by this time."),
    click.option(
        "--group", "groups", metavar="GROUP", multiple=True, help="Use only this group; repeatable."
    ),
    kafka_config_option,
)

rollup_options = gathered(
    "rollup",
    Rollup,
    click.option("--window", type=DURATION, help="Merge into windows of this length.  [default: all in one]"),
    click.option("--each", is_flag=True, help="Keep the stored windows apart, as sliding ones must be."),
    merge_groups_option,
)


def mention_sources(sources: Sequence[str]) -> None:
    """A second run on the same events, for other fields, is another source. Nothing else would show it."""
    if len(sources) > 1:
        names = ", ".join(map(repr, sources[:3])) + (", …" if len(sources) > 3 else "")
        click.echo(f"added up {len(sources):,} sources, as different events: {names}", err=True)
