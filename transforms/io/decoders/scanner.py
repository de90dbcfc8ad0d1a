"""What every message format does: find the wanted fields in a batch of messages."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ....sketches.arrays import Bools, Bytes, Ints
from . import tags
from .columns import Column
from .expressions.inference import BOOLEAN, NUMBER, TIME, WHOLE
from .failures import Failures
from .fields import Fields
from .messages import Messages

CONFLUENT_HINT = "it starts like Confluent's framing, which needs `schema_registry`"
CONFLUENT_HEADER_BYTES = 5

_USES = {NUMBER: "value", WHOLE: "value", TIME: "time", BOOLEAN: "presence"}


@dataclass(frozen=True)
class Wanted:
    """The fields to find in one part of a message: its "value" or its "key"."""

    part: str
    subjects: Mapping[str | None, str]
    """For each path, how a reason refers to it. The path None is the whole part."""
    optional: bool = False
    """Whether a message that lacks a field leaves its cell missing, and is not rejected for it here."""
    numbers: frozenset[str | None] = frozenset()
    """The paths that are read as numbers."""
    times: frozenset[str | None] = frozenset()
    """The paths that are read as times, and as nothing else."""
    within: str = ""
    """The path of the array whose items the records are."""

    @classmethod
    def of(cls, part: str, paths: Mapping[str | None, str], fields: Fields) -> "Wanted":
        """The fields that `paths` maps to, each by its path inside the part."""
        uses: dict[str | None, set[str]] = defaultdict(set)
        for view in fields.each_view.values():
            for setting, name in view.settings:
                if (program := view.program_for(setting, name)) is None or program.alias_of:
                    uses[program.alias_of if program else name].add(setting)
            computed = [view.programs.where, *(view.program_for(*use) for use in view.settings)]
            for operand in (o for one in computed if one and not one.alias_of for o in one.operands):
                uses[operand.path].add(_USES.get(operand.type, "key"))
        return cls(
            part,
            {inner: fields.describe(path) for inner, path in paths.items()},
            fields.may_be_missing,
            frozenset(inner for inner, path in paths.items() if "value" in uses[path]),
            frozenset(inner for inner, path in paths.items() if uses[path] - {"presence"} == {"time"}),
            fields.records_path,
        )

    def inside(self, prefix: str) -> "Wanted":
        """The fields under `prefix`, by their paths from there."""
        under = (path for path in self.paths if path and path.startswith(f"{prefix}."))
        return self.renamed({path[len(prefix) + 1 :]: path for path in under})

    def renamed(self, paths: Mapping[str | None, str | None]) -> "Wanted":
        """Optional fields, each of which is used and spoken of as the one that `paths` maps it to."""
        return Wanted(
            self.part,
            {new: self.subjects[path] for new, path in paths.items()},
            True,
            frozenset(new for new, path in paths.items() if path in self.numbers),
            frozenset(new for new, path in paths.items() if path in self.times),
            self.within,
        )

    @property
    def paths(self) -> list[str | None]:
        return list(self.subjects)

    @property
    def name(self) -> str:
        return "the message" if self.part == "value" else "the message's key"


class Found:
    """The cells of the wanted fields, which scanners fill, and a `Column` over each field's.

    The rows are those of `messages`, if the records came in messages.
    """

    def __init__(
        self, data: Bytes, fields: int, rows: int, failures: Failures, messages: Messages | None = None
    ) -> None:
        self.data, self.messages = data, messages
        self.cells = np.zeros((fields, 3, rows), np.int64)
        self.columns = [Column(data, cells) for cells in self.cells]
        self.failures = failures
        self.valid = np.zeros(rows, np.bool_)
        """The rows that are known to be one well-formed document, whatever fields they lack."""
        self.lacking_escaped: Bools | None = None
        """If JSON's fields are missing: the rows that lack one, and may have an escape in some text."""


class Scanner(Protocol):
    """A message format's parser, which locates the wanted fields in a batch of messages."""

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        """Fill the cells of each row whose start is not negative, or give the reason for rejecting it."""


class PlainScanner:
    """A scanner that takes each message whole, as it is."""

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        present = starts >= 0
        row_tags, firsts, lasts = found.cells[0]
        row_tags[present] = tags.BYTES
        np.copyto(firsts, starts, where=present)
        np.copyto(lasts, ends, where=present)


def looks_framed(message: bytes) -> bool:
    return len(message) >= CONFLUENT_HEADER_BYTES and message[0] == 0
