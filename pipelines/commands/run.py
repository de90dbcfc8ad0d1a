"""`freqsketch run`: sketches and estimates from files or topics."""

import threading
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ...sketches.errors import ArgumentError
from ...transforms.model.clock import MINUTE, format_duration, format_instant, parse_instant
from .beam_flags import TakesBeamFlags, beam_flags_option
from .input_options import Reading, input_options
from .options import DURATION, NAME, SHARE, WINDOW, Parsed, estimates_option, parse_statistics, stat_option
from .signals import stopping_on_signals

if TYPE_CHECKING:
    from ..jobs.job import Job

_LIVE_WINDOW = MINUTE
_START = Parsed("start", lambda text: text if text in ("earliest", "latest") else parse_instant(text))


@click.command("run", cls=TakesBeamFlags)
@input_options
@click.option(
    "--by", metavar="FIELD", multiple=True, help="Keep a sketch for each value of this field; repeatable."
)
@click.option(
    "--hash-keys", metavar="FILE", help="Replace each key by its hash under the secret in this file."
)
@click.option("--time", metavar="FIELD", help="The event's time.  [default: the message's timestamp]")
@click.option("--time-format", metavar="FORMAT", help="As in '%d/%m/%Y %H:%M'.  [default: ISO 8601 or epoch]")
@click.option("--time-unit", metavar="UNIT", help="Of epoch times: s, ms, us or ns.  [default: found out]")
@click.option(
    "--timezone",
    metavar="ZONE",
    help="Of calendar windows and of times that name none, as Europe/Oslo.  [default: UTC]",
)
@click.option(
    "--window",
    type=WINDOW,
    help="As in 10s or 1h; or day, week or month.  [default: all in one; 1m on a live topic]",
)
@click.option("--slide", type=DURATION, help="Start a window this often, so that they overlap.")
@stat_option
@click.option(
    "--sketch",
    metavar="KIND",
    default="universal",
    show_default=True,
    help="universal, advice, ppswor, priority, lp or concave; options follow a colon, as in lp:p=1.5.",
)
@click.option(
    "--size", type=int, metavar="N", help="The most keys in a stored sketch.  [default: 16384 for universal]"
)
@click.option("--error", type=SHARE, help="Choose the size for this relative standard error, as in 2%.")
@click.option(
    "--seed", type=int, metavar="N", default=0, help="Only sketches with one seed merge.  [default: 0]"
)
@click.option(
    "--advice", metavar="FROM", help="For --sketch advice: a table, stored sketches or module:function."
)
@estimates_option
@click.option("--sketches", metavar="DEST", help="Store the sketches, for query, merge and report.")
@click.option(
    "--rejects", metavar="DEST", help="List the rejected and late records, with reason and position."
)
@click.option(
    "--source",
    type=NAME,
    help="Name the input in its sketches: different names add up, and a rerun under one replaces. "
    " [default: made from the input and its fields]",
)
@click.option("--every", type=DURATION, help="Topics: give interim estimates of open windows this often.")
@click.option(
    "--lateness",
    type=DURATION,
    default="5s",
    help="Topics: how long a window waits.  [default: 5s; to the end with --until-end and no group]",
)
@click.option(
    "--late",
    type=click.Choice(["keep", "drop"]),
    default="keep",
    help="Topics: keep late records, as amendments among the --sketches, or drop them.  [default: keep]",
)
@click.option("--until-end", is_flag=True, help="Topics: stop at their present end.")
@click.option(
    "--consumer-group", metavar="NAME", help="Topics: resume from this group's offsets, and commit them."
)
@click.option(
    "--start",
    type=_START,
    default="earliest",
    metavar="WHERE",
    help="Topics: earliest, latest or a time, if there is nothing to resume.  [default: earliest]",
)
@click.option(
    "--max-groups", metavar="N", default=100_000, show_default=True, help="Fail past this many in a window."
)
@click.option(
    "--max-open-windows",
    metavar="N",
    default=250_000,
    show_default=True,
    help="Fail past this many, counting each group's apart.",
)
@beam_flags_option
def command(
    reading: Reading,
    window: int | str | None,
    slide: int | None,
    statistics: tuple[str, ...],
    sketch: str,
    size: int | None,
    error: float | None,
    seed: int,
    advice: str | None,
    estimates: str,
    sketches: str | None,
    rejects: str | None,
    source: str | None,
    every: int | None,
    lateness: int,
    late: str,
    until_end: bool,
    consumer_group: str | None,
    start: str | int,
    max_groups: int,
    max_open_windows: int,
    beam_flags: tuple[str, ...],
    **field_settings: str | tuple[str, ...] | None,
) -> None:
    """Sketch files or Kafka topics, window by window.

    A SOURCE is a file, folder or glob, - for standard input, or kafka://host:port/topic. Beam's own flags,
    such as --runner, go among the others.

    \b
    Examples:
      freqsketch run events.csv --key client --stat threshold:100
      freqsketch run kafka://localhost:9092/requests --key client --value bytes \\
          --window 1m --every 10s --sketches stored/ --consumer-group traffic
    """
    if not reading.is_kafka:
        _refuse("consumer_group", "start", because="is for topics")
    elif window is None and not until_end:
        window = _LIVE_WINDOW
    if window is None:
        _refuse("slide", because="needs `window`")

    from ...transforms import SketchWindows
    from ...transforms.io.sinks.destination import Destination
    from ..jobs.job import Job
    from ..sketch_flag import sketch_factory

    def destination(text: str | None) -> Destination | None:
        return None if text is None else Destination.parse(text, reading.kafka_config)

    # The estimates give way, so that `--sketches -` can feed a pipe.
    no_estimates = sketches == "-" and not _is_given("estimates")
    asked = parse_statistics(statistics)
    settings: dict[str, Any] = {"window": _text(window), "slide": _text(slide), **field_settings}
    if reading.is_kafka:
        as_a_file = until_end and window and not consumer_group and not _is_given("lateness")
        settings |= {"lateness": None if as_a_file else _text(lateness), "late": late}
        settings |= {"until_end": until_end, "consumer_group": consumer_group}
        settings["start"] = start if isinstance(start, str) else format_instant(start)
    read = reading.source(source=source, with_rejects=True, **settings)
    new_sketch = sketch_factory(
        sketch,
        size=size,
        error=error,
        seed=seed,
        advice=advice,
        statistics=asked,
        kafka_config=reading.kafka_config,
    )
    if late == "keep" and reading.is_kafka and new_sketch().passes == 2:
        _refuse("late", because="cannot keep records for a two-pass sample, which cannot be amended")
    _run(
        Job(
            read=read,
            sketch=SketchWindows(
                new_sketch, every=_text(every), max_groups=max_groups, max_open_windows=max_open_windows
            ),
            statistics=asked,
            estimates=None if no_estimates else destination(estimates),
            sketches=destination(sketches),
            rejects=destination(rejects),
            beam_flags=beam_flags,
        ),
        filtering=bool(reading.where),
    )


def _text(duration: int | str | None) -> str | None:
    return format_duration(duration) if isinstance(duration, int) else duration


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def _refuse(*names: str, because: str) -> None:
    for name in names:
        if _is_given(name):
            raise ArgumentError(f"`{name}` {because}")


def _run(job: "Job", filtering: bool) -> None:
    from ...transforms import Monitor
    from ..jobs.execution import run_job
    from ..terminal.status import showing_status

    monitor, stoppable = Monitor(), threading.Event()
    with stopping_on_signals(monitor.request_stop, stoppable.is_set), showing_status(monitor):
        tally = run_job(job, monitor, stoppable.set)
    click.echo(
        "submitted; the counts are in the runner's metrics" if tally is None else tally.line(filtering),
        err=True,
    )
