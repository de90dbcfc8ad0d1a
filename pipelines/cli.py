"""The `freqsketch` command: its subcommands, and how a failure becomes one line and an exit status."""

import gc
import logging
import os
import sys
from collections import Counter
from collections.abc import Sequence

import click

from ..sketches.compiler.activity import activity
from ..sketches.errors import ArgumentError, FreqsketchError, suggest
from .commands import compact, compare, demo, merge, profile, query, report
from .commands import run as run_command
from .commands.config import config_option
from .terminal.messages import Messages

FAILURE, USAGE, INTERRUPTED = 1, 2, 130
_ON_STORED_SKETCHES = [module.command for module in (query, compare, merge, compact, report)]

_log = logging.getLogger(__name__)


class _Commands(click.Group):
    """The group of subcommands, which keeps their order and suggests one for a misspelt name."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use, not of the alphabet

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in self.commands and not context.resilient_parsing:
            hint = suggest(name, self.commands) or f"; there are {', '.join(self.commands)}"
            raise click.UsageError(f"there is no command {name!r}{hint}")
        return self.commands.get(name)

    def resolve_command(
        self, context: click.Context, arguments: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(context, arguments)
        if command and not context.resilient_parsing:
            _warn_of_repeats(command, rest)
            if command in _ON_STORED_SKETCHES:
                _compile_ahead_when_needed(context)
        return name, command, rest


def _warn_of_repeats(command: click.Command, arguments: list[str]) -> None:
    """The values are not shown, since a URL may hold a password."""
    lenient = click.Context(command, resilient_parsing=True, ignore_unknown_options=True)
    _, _, given = command.make_parser(lenient).parse_args(list(arguments))
    for option, count in Counter(given).items():
        if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            _log.warning("%s takes one value, and is given %d: only the last counts", option.opts[-1], count)


def _compile_ahead_when_needed(context: click.Context) -> None:
    def begin() -> None:
        from .first_run import for_stored_sketches

        context.with_resource(for_stored_sketches())

    context.with_resource(activity.at_first_miss(begin))


def _be_verbose(context: click.Context, _: click.Parameter, verbose: bool) -> None:
    if verbose and (messages := context.find_object(Messages)):
        messages.be_verbose()


_verbose_option = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=_be_verbose,
    help="Show the logs of Beam and Kafka, and tracebacks.",
)


@click.group("freqsketch", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="freqsketch", message="freqsketch %(version)s")
def freqsketch() -> None:
    """Answer questions about the totals per key of an event stream, from small sketches that merge.

    \b
    Examples:
      freqsketch demo
      freqsketch run events.csv --key client --stat threshold:100 --sketches out/
      freqsketch query out/ --stat moment:2 --stat top:5
    """


freqsketch.add_command(_verbose_option(demo.command))
for _module in (run_command, query, compare, merge, compact, report, profile):
    freqsketch.add_command(_verbose_option(config_option(_module.command)))


def run(arguments: Sequence[str]) -> int:
    """Runs one command and returns its exit status."""
    with Messages(freqsketch, arguments) as messages:
        try:
            freqsketch.main(arguments or ["--help"], "freqsketch", standalone_mode=False, obj=messages)
            sys.stdout.flush()
        except click.ClickException as error:
            messages.fail(error.format_message())
            return error.exit_code
        except (click.Abort, KeyboardInterrupt):
            messages.fail("interrupted")
            return INTERRUPTED
        except Exception as error:
            return _status_after(error, messages)
    return 0


def _status_after(error: Exception, messages: Messages) -> int:
    from ..transforms.io.sinks.stream import ClosedPipeError

    if isinstance(error, BrokenPipeError | ClosedPipeError):
        return 0  # the reader, such as `head`, has closed the pipe
    if isinstance(error, FreqsketchError | OSError):
        messages.fail(str(error))
    else:
        messages.fail(f"{type(error).__name__}: {error} (--verbose shows where)")
    return USAGE if isinstance(error, ArgumentError) else FAILURE


def main() -> None:
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # Python flushes again as it exits, and would complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # or Python goes over every object of Beam and Numba as it exits
    sys.exit(status)
