"""`freqsketch profile`: which sketch and size suit this data."""

import click

from ...transforms.store.settings import parse_statistics
from .help import GroupedFlags
from .input_options import Reading, input_options
from .options import SHARE, stat_option


@click.command("profile", cls=GroupedFlags)
@input_options
@stat_option
@click.option(
    "--error", type=SHARE, default="2%", show_default=True, help="The relative standard error to reach."
)
@click.option("--json", "as_json", is_flag=True, help="Print the figures as one line of JSON.")
def command(reading: Reading, statistics: tuple[str, ...], error: float, as_json: bool) -> None:
    """Say which sketch and size suit your data.

    It counts every key exactly, so give it about one window's worth. A topic is read to its present end,
    and no offset is committed.

    \b
    Examples:
      freqsketch profile events.csv --key client
      freqsketch profile events.csv --key client --value bytes \\
          --stat moment:3 --stat threshold:1000 --error 1%
    """
    import orjson
    from rich.console import Console

    from ...transforms.beam.monitor import Monitor
    from ..profile.counting import count_files, count_topics
    from ..profile.findings import find
    from ..profile.wording import print_findings
    from ..terminal.status import showing_status

    asked, monitor = parse_statistics(statistics), Monitor()
    with showing_status(monitor):
        if reading.is_kafka:
            totals = count_topics(reading.topics(reading.fields(), until_end=True), monitor)
        else:
            totals = count_files(reading.files(reading.fields()), monitor)
    with Console(stderr=True).status("trying sketches of each size"):
        findings = find(totals, asked, error)
    if as_json:
        click.echo(orjson.dumps(findings).decode())
    else:
        print_findings(findings)
    click.echo(monitor.tally.line(bool(reading.where)), err=True)
