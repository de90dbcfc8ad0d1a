"""The errors that wrong arguments and damaged bytes raise, and the commonest check."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class FreqsketchError(ValueError):
    """The base of every error that freqsketch raises on purpose. A call that raises one changes nothing."""


class ArgumentError(FreqsketchError):
    """The error for a wrong argument or setting."""


class FormatError(FreqsketchError):
    """The error for stored bytes that are damaged, or come from a later release."""


class MergeError(FreqsketchError):
    """The error for a merge that would give wrong estimates."""


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The one of `choices` of which `word` looks like a misspelling."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A clause to end a message with, when `word` looks like a misspelling of one of `choices`."""
    return "" if (meant := closest(word, choices)) is None else f"; did you mean {meant!r}?"


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, if it is a whole number in range."""
    if type(value) is int and least <= value <= most:  # the usual case, without the slow abstract check
        return value
    if isinstance(value, bool) or not isinstance(value, int | Integral) or not least <= int(value) <= most:
        raise ArgumentError(f"`{name}` must be a whole number from {least:,} to {most:,}, not {value!r}")
    return int(value)
