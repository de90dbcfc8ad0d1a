"""`freqsketch demo`: the whole product in under a minute."""

import click

from ...transforms.io.versions import require_versions


@click.command("demo")
@click.option("--sketches", metavar="FOLDER", help="Keep the sketches here, to try query and report on them.")
def command(sketches: str | None) -> None:
    """Watch a burst of heavy clients; needs no broker or data.

    Starts a broker inside this process, feeds it generated traffic, runs the real job on it, and shows the
    estimates beside the exact answers.

    \b
    Example:
      freqsketch demo --sketches demo-sketches/
    """
    require_versions("freqsketch demo")
    from ..first_run import for_input

    with for_input(["kafka:"], "json", timed=False, valued=False, sketch="universal"):
        from ..demo.story import tell

        tell(sketches)
