"""`freqsketch report`: stored sketches as one HTML page."""

import click

from ...transforms.runners.allocator import importing, reuse_freed_memory
from ...transforms.store.settings import parse_statistics
from ..terminal.progress import showing_progress
from .help import GroupedFlags
from .options import WINDOW, merge_groups_option
from .stored_options import Stored, rollup_of, sliced_options, timezone_option


@click.command("report", cls=GroupedFlags)
@sliced_options
@click.option("--output", metavar="FILE.html", required=True, help="The page to write.")
@click.option("--window", type=WINDOW, help="Merge into these, as in 1h, day or month.  [default: as stored]")
@timezone_option
@merge_groups_option
@click.option(
    "--stat",
    "statistics",
    metavar="TEXT",
    multiple=True,
    default=("total", "distinct", "moment:2", "entropy"),
    show_default=True,
    help="A statistic to draw over time, as for query; repeatable.",
)
def command(
    stored: Stored,
    output: str,
    window: int | str | None,
    timezone: str | None,
    merge_groups: bool,
    statistics: tuple[str, ...],
) -> None:
    """Draw stored sketches as one HTML page that works offline.

    SKETCHES are files, folders, globs or kafka://host:port/topic.

    \b
    Examples:
      freqsketch report stored/ --output report.html
      freqsketch report stored/ --output day.html --since 2026-01-31 --stat threshold:100
    """
    if not output.lower().endswith((".html", ".htm")):
        raise click.UsageError(f"--output is one HTML file, so its name must end in .html, unlike {output}")

    with importing():
        from ..report.writing import write_report

    reuse_freed_memory()
    rollup = rollup_of(window, timezone, each=window is None, merge_groups=merge_groups)
    asked = parse_statistics(statistics)
    with showing_progress():
        size = write_report(
            output, stored.locations, rollup, stored.selection(rollup), stored.kafka_config, asked
        )
    click.echo(f"wrote {output} ({size / 1e6:.1f} MB)", err=True)
