"""`freqsketch compare`: what changed from some stored sketches to others."""

from dataclasses import dataclass, replace

import click

from ...sketches.errors import ArgumentError
from ...transforms.model.clock import parse_instant, parse_zone
from ...transforms.store.selection import Rollup, Selection
from .options import WINDOW, Parsed, estimates_option, gathered, merge_groups_option
from .stored_options import Stored, key_pattern_option, mention_sources, rollup_of, stored_options

_Range = tuple[str, str]


def _range(text: str) -> _Range:
    """Its ends stay text, since their zone can depend on other options."""
    start, slash, end = text.partition("/")
    if not slash or not (start or end):
        raise ArgumentError(
            f"{text!r} is not a range: write START/END, as in 2026-01-30/2026-01-31; one end may be left out"
        )
    for instant in filter(None, (start, end)):
        parse_instant(instant)
    return start, end


@dataclass(frozen=True)
class _Split:
    """The flags that take both sides from one set of sketches."""

    before: _Range | None
    after: _Range | None
    before_group: str | None
    after_group: str | None

    def __post_init__(self) -> None:
        if (self.before is None) != (self.after is None):
            raise click.UsageError("--before and --after go together: give both ranges")
        if (self.before_group is None) != (self.after_group is None):
            raise click.UsageError("--before-group and --after-group go together: give both groups")

    @property
    def of_groups(self) -> bool:
        return self.before_group is not None

    def __bool__(self) -> bool:
        return self.before is not None or self.of_groups

    def selections(self, common: Selection, timezone: str | None) -> tuple[Selection, Selection]:
        def narrowed(flag: str, times: _Range | None, group: str | None) -> Selection:
            selection = common if group is None else replace(common, groups=(group,))
            if times is None:
                return selection
            since, until = (parse_instant(text, parse_zone(timezone)) if text else None for text in times)
            if since is not None and until is not None and since >= until:
                raise click.UsageError(f"{flag} must start before it ends")
            return replace(selection, since=since, until=until)

        return (
            narrowed("--before", self.before, self.before_group),
            narrowed("--after", self.after, self.after_group),
        )


_RANGE = Parsed("start/end", _range)
_split_options = gathered(
    "split",
    _Split,
    click.option("--before", type=_RANGE, help="Compare the windows in this range with those in --after."),
    click.option("--after", type=_RANGE, help="As in 2026-01-31T10:00/2026-01-31T11:00, or 2026-01-31/."),
    click.option("--before-group", metavar="GROUP", help="Compare this group with --after-group."),
    click.option("--after-group", metavar="GROUP", help="The group on the other side."),
)


@click.command("compare")
@stored_options
@click.option("--window", type=WINDOW, help="Compare each 1h, day, month, … with the one before.")
@click.option("--each", is_flag=True, help="Compare each stored window with the one before.")
@click.option(
    "--timezone", metavar="ZONE", help="Of day, week and month, or of --before and --after.  [default: UTC]"
)
@_split_options
@merge_groups_option
@click.option(
    "--stat",
    "statistics",
    metavar="TEXT",
    multiple=True,
    default=("new", "both", "gone", "retention", "changes:5"),
    show_default=True,
    help="both, new, gone, retention, new-weight, change, join-size, crossed:T or changes:N; repeatable.",
)
@key_pattern_option
@estimates_option
def command(
    stored: Stored,
    window: int | str | None,
    each: bool,
    timezone: str | None,
    split: _Split,
    merge_groups: bool,
    statistics: tuple[str, ...],
    key_pattern: str | None,
    estimates: str,
) -> None:
    """Find the keys that are new, came back, left or changed most.

    SKETCHES are files, folders, globs or kafka://host:port/topic. Two of them alone are BEFORE and AFTER.
    With --window, --each, --before or --before-group, they are all one set, which gives both sides.

    \b
    Examples:
      freqsketch compare monday/ tuesday/
      freqsketch compare stored/ --window day --timezone Europe/Oslo --stat retention
      freqsketch compare stored/ --before 2026-01-01/2026-01-31 --after 2026-01-31/ --stat new
      freqsketch compare stored/ --before-group eu --after-group us --stat both
    """
    is_periodic = each or window is not None
    _check(stored, split, is_periodic, merge_groups)
    rollup = (
        Rollup(merge_groups=merge_groups) if split.before else rollup_of(window, timezone, each, merge_groups)
    )

    from ...sketches.comparison.statistics import as_pair_statistic
    from ...transforms.io.files.listing import is_pipe
    from ...transforms.io.sinks.contents import digest
    from ...transforms.store.merging import name_of
    from ...transforms.store.pairing import Side, consecutive, side_by_side
    from ..rollups.comparing import write_comparisons

    asked = tuple(dict.fromkeys(map(as_pair_statistic, statistics)))
    destination = stored.estimates_destination(estimates, rollup)
    locations, common = stored.locations, stored.selection(rollup)
    if is_periodic and not split:
        sides = [Side(locations, common)]
        pairs = consecutive(sides[0], rollup, stored.kafka_config)
    else:
        places = (locations, locations) if split else (locations[:1], locations[1:])
        if pipe := next((place for place in places[0] if place in places[1] and is_pipe(place)), None):
            raise click.UsageError(f"each side reads {pipe}, and a pipe can be read once: store it in a file")
        before, after = sides = list(map(Side, places, split.selections(common, timezone)))
        pairs = side_by_side(before, after, rollup, stored.kafka_config, of_groups=split.of_groups)
    # The windows in a record's identity are those after, so a range before is a part of the name.
    names = (name_of(side.locations, rollup, side.selection, key_pattern) for side in sides)
    source = digest(("compare", *names, split.before))
    mention_sources(write_comparisons(pairs, asked, key_pattern, destination, source))


def _check(stored: Stored, split: _Split, is_periodic: bool, merge_groups: bool) -> None:
    if split.before and (is_periodic or stored.since or stored.until):
        raise click.UsageError(
            "--before and --after give all the times, so leave out --window, --each, --since and --until"
        )
    if split.of_groups and (stored.groups or merge_groups):
        raise click.UsageError(
            "--before-group and --after-group give the groups: leave out --group and --merge-groups"
        )
    if not split and not is_periodic and len(stored.locations) != 2:
        raise click.UsageError(
            f"give two places, BEFORE and AFTER, not {len(stored.locations)}; or take both sides from one "
            "set, with --window, with --before and --after, or with --before-group and --after-group"
        )
