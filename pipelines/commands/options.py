"""The value types and options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

from ...sketches.errors import ArgumentError
from ...transforms.model.calendar import parse_window
from ...transforms.model.clock import parse_duration
from ...transforms.store.settings import DEFAULT_STATISTICS, parse_times

Command = Callable[..., None]


class Parsed(click.ParamType[Any]):
    """A type of value that a function reads from text."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ArgumentError as error:
            self.fail(str(error), param, ctx)


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = 0
    if not 0 < share < 1:
        raise ArgumentError(f"{text!r} is not a share between 0 and 1; write one as 0.02 or 2%")
    return share


def _name(text: str) -> str:
    if not text:  # as an unset variable of the shell gives
        raise ArgumentError("a name must not be empty")
    return text


def _instant(text: str) -> str:
    """It stays text, since its zone can depend on other options."""
    parse_times(text)
    return text


NAME = Parsed("name", _name)
DURATION = Parsed("duration", parse_duration)
WINDOW = Parsed("window", parse_window)
INSTANT = Parsed("time", _instant)
SHARE = Parsed("share", _share)


def gathered(name: str, kind: Any, *options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """A decorator that adds `options`, and hands the command one parameter: a `kind` made of their values."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathering(*arguments: Any, **values: Any) -> None:
            parts = values.keys() & inspect.signature(kind).parameters
            whole = kind(**{part: values.pop(part) for part in parts})
            command(*arguments, **values, **{name: whole})

        for option in reversed(options):
            gathering = option(gathering)
        return gathering

    return decorate


stat_option = click.option(
    "--stat",
    "statistics",
    metavar="TEXT",
    multiple=True,
    default=DEFAULT_STATISTICS,
    show_default=True,
    help="distinct, total, moment:P, threshold:T, threshold-weight:T, cap:T, log, entropy, quantile:Q, gini, "
    "top-share:S, top:N or over:T; repeatable.",
)

estimates_option = click.option(
    "--estimates", metavar="DEST", default="-", help="A file, folder or topic.  [default: standard output]"
)

merge_groups_option = click.option("--merge-groups", is_flag=True, help="Merge the groups into one.")

kafka_config_option = click.option(
    "--kafka-config", metavar="FILE", help="Kafka client properties, for TLS and SASL."
)


def typed(*names: str) -> str | None:
    """The first of these options that is on the command line. A settings file's may be for another use."""
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in names and context.get_parameter_source(option.name) is ParameterSource.COMMANDLINE:
            return option.opts[0]
    return None
