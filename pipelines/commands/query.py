"""`freqsketch query`: estimates from stored sketches."""

import threading
from dataclasses import dataclass

import click
from click.core import ParameterSource

from ...transforms.metrics.settings import MetricsSettings
from ...transforms.runners.allocator import importing, reuse_freed_memory
from ...transforms.store.selection import Rollup
from ...transforms.store.settings import EVERY, QUERY_LATENESS
from ..terminal.progress import showing_progress
from .help import GroupedFlags
from .metrics_options import metrics_options
from .options import DURATION, estimates_option, gathered, stat_option, typed
from .signals import stopping_on_signals
from .stored_options import Stored, key_pattern_option, mention_sources, query_rollup_options, sliced_options

_ABOUT_ESTIMATES = ("statistics", "first_fields", "quantiles", "histogram", "keys", "estimates")
_ABOUT_RESULTS = (
    *_ABOUT_ESTIMATES,
    "window",
    "timezone",
    "merge_groups",
    "key_pattern",
    "samples",
    "slide",
    "by",
    "across",
    "per",
)
_ABOUT_FOLLOWING = ("trailing", "comparisons", "every", "lateness", "metrics")


@dataclass(frozen=True)
class _Following:
    """The values of the options that only --follow has."""

    trailing: int | None
    comparisons: tuple[str, ...]
    every: int
    lateness: int


_following_options = gathered(
    "following",
    _Following,
    click.option(
        "--trailing", type=DURATION, help="With --follow: answer for the last 1h, 15m, … as it moves."
    ),
    click.option(
        "--compare",
        "comparisons",
        metavar="TEXT",
        multiple=True,
        help="With --trailing: a --stat of freqsketch compare, against the span before; repeatable.",
    ),
    click.option(
        "--every",
        type=DURATION,
        default=EVERY,
        show_default=True,
        help="With --follow: time between interim answers.",
    ),
    click.option(
        "--lateness",
        type=DURATION,
        default=QUERY_LATENESS,
        show_default=True,
        help="With --follow: how long to wait for a silent source.",
    ),
)


@click.command("query", cls=GroupedFlags)
@sliced_options
@query_rollup_options
@stat_option
@click.option(
    "--first-fields",
    type=click.IntRange(1, 2**63 - 1),
    metavar="N",
    help="Of keys with several fields: rank the first fields by each --stat (distinct), and give the top N.",
)
@click.option(
    "--quantile",
    "quantiles",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    multiple=True,
    help="The frequency that this share of the keys does not exceed; repeatable.",
)
@click.option("--histogram", is_flag=True, help="The number of keys seen once, twice, 3 to 4 times, …")
@click.option(
    "--lookup", "keys", metavar="KEY", multiple=True, help="This key's frequency and rank; repeatable."
)
@click.option(
    "--hash-keys", metavar="FILE", help="For --lookup: the secret under which the keys were hashed."
)
@key_pattern_option
@estimates_option
@click.option("--samples", metavar="FILE.parquet", help="Export the sample table, for SQL.")
@click.option("--describe", is_flag=True, help="List the stored sketches, and estimate nothing.")
@click.option("--follow", is_flag=True, help="Keep answering as sketches arrive, window by window.")
@_following_options
@metrics_options
@click.pass_context
def command(
    context: click.Context,
    stored: Stored,
    rollup: Rollup,
    statistics: tuple[str, ...],
    first_fields: int | None,
    quantiles: tuple[float, ...],
    histogram: bool,
    keys: tuple[str, ...],
    hash_keys: str | None,
    key_pattern: str | None,
    estimates: str,
    samples: str | None,
    describe: bool,
    follow: bool,
    following: _Following,
    metrics: MetricsSettings | None,
) -> None:
    """Ask stored sketches for any statistic.

    SKETCHES are files, folders, globs or kafka://host:port/topic. Sources are added up, and a window that was
    written twice counts once.

    \b
    Examples:
      freqsketch query stored/ --window 1h --stat moment:2 --stat top:5
      freqsketch query stored/ --since 2026-01-31 --key-pattern '10.0.*'
      freqsketch query stored/ --lookup 10.0.0.7
      freqsketch query stored/ --since 7d --across peak --per 1m --stat over:61
      freqsketch query stored/ --by country --where "device = 'ios'" --window 7d --slide 1d
      freqsketch query pairs/ --first-fields 10 --stat distinct
      freqsketch query stored/ --follow --trailing 1h --compare new --metrics 9464
    """
    given = {
        name for name in _ABOUT_RESULTS if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    if not follow and (flag := typed(*_ABOUT_FOLLOWING)):
        raise click.UsageError(f"{flag} needs --follow")
    if follow and (describe or samples is not None):
        raise click.UsageError(
            f"--follow has no end, and takes no {'--describe' if describe else '--samples'}"
        )
    if describe and (flag := typed(*_ABOUT_RESULTS)):
        raise click.UsageError(f"--describe lists the sketches as they are stored, and takes no {flag}")
    if samples == estimates:
        raise click.UsageError(f"--samples and --estimates both go to {samples}: give each its own place")

    with importing():
        from ...transforms.store.querying import Query
        from ...transforms.store.questions import KeySelection, Questions
        from ...transforms.store.rollup import latest_records

    locations, selection, kafka_config = stored.locations, stored.selection(rollup), stored.kafka_config
    if describe:
        from ..terminal.description import print_descriptions

        selection.refuse_keys("a stored sketch")
        print_descriptions(latest_records(locations, selection, kafka_config))
        return
    asked: tuple[str, ...] | None = statistics
    if "statistics" not in given:
        has_other_use = (samples and "estimates" not in given) or (follow and following.comparisons)
        asked = () if has_other_use and not first_fields else None
    destination = stored.estimates_destination(estimates, rollup)
    choice = KeySelection(key_pattern, selection.of_keys)
    questions = Questions.parse(asked, quantiles, keys, choice, hash_keys, histogram, first_fields)
    if follow:
        from ...sketches.comparison.statistics import as_pair_statistic
        from ...transforms.store.following.query import LiveQuery, follow_query
        from ...transforms.store.following.rolling import Pace

        query = LiveQuery(
            locations=locations,
            rollup=rollup,
            selection=selection,
            kafka_config=kafka_config,
            questions=questions,
            destination=destination,
            pace=Pace(following.every, following.lateness),
            trailing=following.trailing,
            comparisons=tuple(dict.fromkeys(map(as_pair_statistic, following.comparisons))),
            metrics=metrics,
        )
        stop = threading.Event()
        with stopping_on_signals(stop.set):
            follow_query(query, stop)
        return
    reuse_freed_memory()
    with showing_progress():
        sources = Query(locations, rollup, selection, kafka_config, questions, samples).run(
            destination, forks=True
        )
    if samples:
        click.echo(f"wrote {samples}", err=True)
    mention_sources(sources)
