"""Warnings and errors as single lines on standard error, without the libraries' noise."""

import logging
import re
import sys
import traceback
from collections.abc import Sequence
from typing import Self

import click

_SETTING = re.compile(r"`([a-z_]+)`")


class Messages(logging.Handler):
    """The only log handler while it is entered. It shows other libraries' messages only when verbose."""

    def __init__(self, commands: click.Group, arguments: Sequence[str]) -> None:
        super().__init__()
        command = commands.commands.get(arguments[0], commands) if arguments else commands
        self._flags = {flag for option in command.params for flag in option.opts}
        self._verbose = False

    def __enter__(self) -> Self:
        root = logging.getLogger()
        self._before = root.handlers, root.level
        root.handlers = [self]
        logging.captureWarnings(True)
        return self

    def __exit__(self, *_: object) -> None:
        root = logging.getLogger()
        root.handlers, level = self._before
        root.setLevel(level)
        logging.captureWarnings(False)

    def be_verbose(self) -> None:
        self._verbose = True
        logging.getLogger().setLevel(logging.INFO)  # not DEBUG, at which Kafka's client logs its logins

    def emit(self, record: logging.LogRecord) -> None:
        if self._verbose:
            print(f"{record.levelname} {record.name}: {self.format(record)}", file=sys.stderr)
        elif record.name.startswith("freqsketch.") and record.levelno >= logging.WARNING:
            self._say(record.getMessage())

    def fail(self, message: str) -> None:
        """Reports the exception being handled."""
        if self._verbose:
            traceback.print_exc()
        self._say(f"error: {message}")

    def _say(self, message: str) -> None:
        """The lower layers name a setting as `time_format`; here it is --time-format."""
        line = _SETTING.sub(self._as_flag, " ".join(message.splitlines()))
        shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line)
        print(f"freqsketch: {shown}", file=sys.stderr, flush=True)

    def _as_flag(self, setting: re.Match[str]) -> str:
        flag = "--" + setting[1].replace("_", "-")
        return flag if flag in self._flags else setting[0]
