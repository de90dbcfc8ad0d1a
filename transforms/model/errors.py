"""The errors of reading and writing."""

from ...sketches.errors import FreqsketchError


class SourceError(FreqsketchError):
    """A file, broker or schema registry cannot be read."""


class SinkError(FreqsketchError):
    """A result cannot be written."""


class LimitError(FreqsketchError):
    """The input goes past a stated limit."""
