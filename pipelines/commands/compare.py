"""`freqsketch compare`: what changed from some stored sketches to others."""

import click

from ...transforms.store.settings import DEFAULT_COMPARISONS, Split, parse_range, parse_rollup
from ..terminal.progress import showing_progress
from .help import GroupedFlags
from .options import WINDOW, Parsed, estimates_option, gathered, merge_groups_option, typed
from .stored_options import Stored, key_pattern_option, mention_sources, rollup_of, sliced_options

_RANGE = Parsed("start/end", parse_range)
_split_options = gathered(
    "split",
    Split,
    click.option("--before", type=_RANGE, help="Compare the windows in this range with those in --after."),
    click.option("--after", type=_RANGE, help="As in 2026-01-31T10:00/2026-01-31T11:00, or 2026-01-31/."),
    click.option("--before-group", metavar="GROUP", help="Compare this group with --after-group."),
    click.option("--after-group", metavar="GROUP", help="The group on the other side."),
)


@click.command("compare", cls=GroupedFlags)
@sliced_options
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
    default=DEFAULT_COMPARISONS,
    show_default=True,
    help="both, new, gone, retention, new-weight, change, join-size, crossed:T or changes:N; repeatable.",
)
@click.option(
    "--cohorts",
    is_flag=True,
    help="With --window: of each period's new keys, how many are in each later one.",
)
@key_pattern_option
@estimates_option
def command(
    stored: Stored,
    window: int | str | None,
    each: bool,
    timezone: str | None,
    split: Split,
    merge_groups: bool,
    statistics: tuple[str, ...],
    cohorts: bool,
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
      freqsketch compare stored/ --window week --cohorts
    """
    merging = window, timezone, each, merge_groups
    rollup = parse_rollup(*merging, lenient=True) if split.before else rollup_of(*merging)

    from ...transforms.store.comparing import Comparison

    comparison = Comparison(
        locations=stored.locations,
        rollup=rollup,
        selection=stored.selection(rollup),
        split=split,
        timezone=timezone,
        statistics=None if cohorts and not typed("statistics") else statistics,
        cohorts=cohorts,
        pattern=key_pattern,
        kafka_config=stored.kafka_config,
    )
    with showing_progress():
        comparison.write(stored.estimates_destination(estimates, rollup))
    mention_sources(comparison.sources)
