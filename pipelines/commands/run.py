"""`freqsketch run`: sketches and estimates from files or topics."""

import logging
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ...sketches.errors import ArgumentError
from ...transforms.io.versions import require_versions
from ...transforms.metrics.settings import MetricsSettings
from ...transforms.model.clock import MINUTE, format_duration, format_instant, parse_instant
from ...transforms.model.views import View, naming
from ...transforms.runners.allocator import importing
from .beam_flags import TakesBeamFlags, beam_flags_option
from .config import views_given
from .input_options import Reading, input_options
from .metrics_options import metrics_options
from .options import DURATION, NAME, SHARE, WINDOW, Parsed, estimates_option, gathered, stat_option
from .signals import stopping_on_signals
from .sketching import Sketching

if TYPE_CHECKING:
    from ..jobs.job import Job

_log = logging.getLogger(__name__)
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
@click.option(
    "--time-unit",
    metavar="UNIT",
    help="Of times that are numbers: s, ms, us, ns, d or excel.  [default: found out]",
)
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
@click.option("--every", type=DURATION, help="Give interim estimates of open windows this often.")
@click.option(
    "--lateness",
    type=DURATION,
    default="5s",
    help="How long a window waits.  [default: 5s; to the end with --until-end and no group]",
)
@click.option(
    "--late",
    type=click.Choice(["keep", "drop"]),
    default="keep",
    help="Keep late records, as amendments among the --sketches, or drop them.  [default: keep]",
)
@click.option("--until-end", is_flag=True, help="Stop at their present end.")
@click.option("--consumer-group", metavar="NAME", help="Resume from this group's offsets, and commit them.")
@click.option(
    "--change-settings",
    is_flag=True,
    help="Let the group go on from where it is, under new settings.",
)
@click.option(
    "--start",
    type=_START,
    default="earliest",
    metavar="WHERE",
    help="Earliest, latest or a time, if there is nothing to resume.  [default: earliest]",
)
@click.option(
    "--max-groups", metavar="N", default=100_000, show_default=True, help="Fail past this many in a window."
)
@click.option(
    "--max-open-windows",
    metavar="N",
    type=int,
    default=None,
    help="Fail past this many, counting each group's apart.  [default: 250000; on files, no limit]",
)
@click.option(
    "--memory",
    metavar="SIZE",
    default="1GB",
    show_default=True,
    help="For the open sketches. Past it the largest keep fewer keys.",
)
@metrics_options
@beam_flags_option
@gathered("sketching", Sketching)
def command(
    reading: Reading,
    sketching: Sketching,
    window: int | str | None,
    slide: int | None,
    source: str | None,
    lateness: int,
    late: str,
    until_end: bool,
    consumer_group: str | None,
    change_settings: bool,
    start: str | int,
    metrics: MetricsSettings | None,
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
        _refuse("consumer_group", "change_settings", "start", because="is for topics")
    elif window is None and not until_end:
        window = _LIVE_WINDOW
    if window is None:
        _refuse("slide", because="needs `window`")

    require_versions("freqsketch run")
    with importing():
        _compile_ahead(reading, sketching, timed=bool(field_settings["time"]))
        from ..jobs import execution  # noqa: F401 (and with it Beam)
        from ..jobs.job import Job

    settings: dict[str, Any] = {"window": _text(window), "slide": _text(slide), **field_settings}
    if reading.is_kafka:
        as_a_file = until_end and window and not consumer_group and not _is_given("lateness")
        settings |= {"lateness": None if as_a_file else _text(lateness), "late": late}
        settings |= {
            "until_end": until_end,
            "consumer_group": consumer_group,
            "change_settings": change_settings,
        }
        settings["start"] = start if isinstance(start, str) else format_instant(start)
    views: dict[View, dict[str, Any]] = dict(views_given().items()) or {None: {}}
    own_fields, built = {}, {}
    for name, own in views.items():
        _mention_unused_flags(name, own)
        with naming(name):
            own_fields[name] = reading.of_view(own) | {one: own[one] for one in own if one in field_settings}
    read = reading.source(
        source=source, with_rejects=True, views=() if None in views else own_fields, **settings
    )
    for name, own in views.items():
        with naming(name):
            built[name] = sketching.with_own(own).built(
                reading.kafka_config,
                views=len(views),
                estimates_given="estimates" in own or _is_given("estimates"),
                keeps_late=reading.is_kafka and late == "keep" and _is_given("late"),
            )
    _run(Job(read=read, views=built, beam_flags=beam_flags, metrics=metrics))


def _compile_ahead(reading: Reading, sketching: Sketching, *, timed: bool) -> None:
    """Comes before Beam is imported, which leaves the other cores idle for seconds."""
    from ..first_run import for_input

    format = "confluent" if reading.schema_registry or reading.schema else reading.format
    click.get_current_context().with_resource(
        for_input(reading.sources, format, timed=timed, valued=bool(reading.value), sketch=sketching.sketch)
    )


def _mention_unused_flags(view: View, own: Mapping[str, Any]) -> None:
    """Elsewhere a flag overrides the file."""
    context = click.get_current_context()
    for option in context.command.params:
        typed = context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
        if typed and option.name in own and option.name != "let":
            _log.warning(
                "the view %s has its own %s, so the flag does not apply to it", view, option.opts[-1]
            )


def _text(duration: int | str | None) -> str | None:
    return format_duration(duration) if isinstance(duration, int) else duration


def _is_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def _refuse(*names: str, because: str) -> None:
    for name in names:
        if _is_given(name):
            raise ArgumentError(f"`{name}` {because}")


def _run(job: "Job") -> None:
    from ...transforms import Monitor
    from ..jobs.execution import run_job
    from ..terminal.status import showing_status

    monitor, stoppable = Monitor(), threading.Event()
    with stopping_on_signals(monitor.request_stop, stoppable.is_set), showing_status(monitor):
        tallies = run_job(job, monitor, stoppable.set)
    if tallies is None:
        click.echo("submitted; the counts are in the runner's metrics", err=True)
    for view, tally in (tallies or {}).items():
        line = tally.line(filtering=job.read.input.fields.each_view[view].where is not None)
        click.echo(f"{view}: {line}" if view else line, err=True)
