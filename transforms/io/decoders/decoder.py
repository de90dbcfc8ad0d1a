"""Decode messages of any format into events."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ....sketches.arrays import Bytes, Ints
from ....sketches.errors import ArgumentError, suggest
from ...model.events import Decoded
from ..filesystem import read_whole
from ..limits import MAX_MESSAGE_BYTES, MAX_SCHEMA_BYTES
from . import tags
from .avro.scanner import AvroScanner
from .avro.schema import parse_schema
from .columns import Column, Failures, frozen
from .confluent.registry import parse_addresses, registry_at
from .confluent.scanner import ConfluentScanner
from .fields import MESSAGE_KEY, WHOLE_MESSAGE, Fields
from .guard import TOMBSTONE
from .json.scanner import JsonScanner
from .messages import Messages
from .rules.assembly import Assembler
from .scanner import Found, PlainScanner, Scanner, Wanted

FORMATS = ("json", "text", "avro", "confluent")


@dataclass(frozen=True)
class MessageFormat:
    """The format of messages. `schema` is the Avro schema's text, and `schema_registry` a URL."""

    format: str = "json"
    schema: str | None = field(default=None, repr=False)
    schema_registry: str | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            choices = ", ".join(FORMATS) + suggest(self.format, FORMATS)
            raise ArgumentError(f"messages have no `format` {self.format!r}: there are {choices}")
        if self.schema_registry is not None:
            parse_addresses(self.schema_registry)
        if self.schema is not None and self.schema_registry is not None:
            raise ArgumentError(
                "give `schema` for plain Avro or `schema_registry` for Confluent's framing, not both"
            )
        for setting, owner in (("schema", "avro"), ("schema_registry", "confluent")):
            if getattr(self, setting) is not None and self.format != owner:
                raise ArgumentError(f"`{setting}` is for the `format` {owner}, not {self.format}")
        if self.format == "avro" and self.schema is None:
            raise ArgumentError(
                "Avro messages need `schema`, or `schema_registry` if they are in Confluent's framing"
            )
        if self.format == "confluent" and self.schema_registry is None:
            raise ArgumentError("messages in Confluent's framing need `schema_registry`")
        if self.schema is not None:
            parse_schema(self.schema)

    @classmethod
    def load(
        cls, format: str | None = None, schema: str | Path | None = None, schema_registry: str | None = None
    ) -> "MessageFormat":
        """The format with its schema read from a file. If `format` is None, the other settings imply it."""
        if format in (None, "avro") and schema_registry is not None:
            format = "confluent"
        text = None
        if schema is not None:
            try:
                # Four bytes a character, so that a file cut short here is still too long to be parsed.
                text = read_whole(str(schema), 4 * MAX_SCHEMA_BYTES + 8).decode("utf-8-sig", "replace")
            except OSError as error:
                raise ArgumentError(f"cannot read the `schema` file {schema}: {error.strerror}") from None
        return cls(format or ("json" if text is None else "avro"), text, schema_registry)


class Decoder(Assembler):
    """A decoder of messages into events and rejects, for one thread. Each process makes its own."""

    def __init__(self, fields: Fields, message_format: MessageFormat) -> None:
        super().__init__(fields)
        self._format = message_format
        # The parts of a message that are read in one scan, by whether they are in its key and are parsed.
        groups: dict[tuple[str, bool], dict[str | None, str]] = {}
        for path in fields.paths:
            if path == MESSAGE_KEY:
                groups["key", False] = {None: path}
            elif path.startswith(f"{MESSAGE_KEY}."):
                groups.setdefault(("key", True), {})[path.removeprefix(f"{MESSAGE_KEY}.")] = path
            else:
                parsed = message_format.format != "text" or path != WHOLE_MESSAGE
                groups.setdefault(("value", parsed), {})[None if path == WHOLE_MESSAGE else path] = path
        self._scans: list[tuple[str, list[str], Scanner]] = []
        for (part, parsed), paths in groups.items():
            subjects = {inner: self._subjects[path] for inner, path in paths.items()}
            wanted = Wanted(part, subjects, optional=fields.may_be_missing)
            self._scans.append(
                (part, list(paths.values()), self._scanner(wanted) if parsed else PlainScanner())
            )

    def _scanner(self, wanted: Wanted) -> Scanner:
        if self._format.schema_registry is not None:
            return ConfluentScanner(wanted, registry_at(self._format.schema_registry))
        if wanted.part == "key" or self._format.format == "json":
            return JsonScanner(wanted)
        if self._format.schema is not None:
            return AvroScanner(wanted, parse_schema(self._format.schema))
        subject = next(iter(wanted.subjects.values()))
        raise ArgumentError(
            f"{subject} cannot be read: plain text has no fields but {WHOLE_MESSAGE} and {MESSAGE_KEY}"
        )

    def decode(self, messages: Messages) -> Decoded:
        """Each message as an event or a reject. Keys may be slices of `messages.data`: leave it unchanged."""
        data, failures = frozen(messages.data), Failures()
        spans = {"value": _spans(data, messages.value_starts, messages.value_ends, TOMBSTONE, failures)}
        columns: dict[str, Column] = {}
        of_keys = Failures() if self.fields.views else failures  # they concern only the views that read keys
        for part, paths, scanner in self._scans:
            if part not in spans:
                if_null = None if self.fields.may_be_missing else "the message has no key"
                spans[part] = _spans(data, messages.key_starts, messages.key_ends, if_null, of_keys)
            found = Found(data, len(paths), len(messages), of_keys if part == "key" else failures)
            scanner.scan(*spans[part], found)
            if part == "key" and self.fields.may_be_missing:
                found.cells[:, 0, messages.key_starts < 0] = tags.NULL
            columns.update(zip(paths, found.columns, strict=True))
        return self._assemble(
            columns,
            failures,
            messages.positions,
            messages.origin,
            messages.partition,
            messages.times,
            of_keys,
        )


def make_decoder(fields: Fields, message_format: MessageFormat | None = None) -> Decoder:
    """A decoder of JSON, unless another format is given.

    >>> decoder = make_decoder(Fields(("client.id",), value="bytes"))
    >>> events = decoder.decode(Messages.from_pairs([(None, b'{"client": {"id": 7}, "bytes": 512}')])).events
    >>> events.keys.texts(), events.values.tolist()
    (['7'], [512.0])
    """
    return Decoder(fields, message_format or MessageFormat())


def _spans(
    data: Bytes, starts: Ints, ends: Ints, if_null: str | None, failures: Failures
) -> tuple[Ints, Ints]:
    """Spans that kernels can trust. Null and oversized parts start at -1. A null is rejected `if_null`."""
    starts, ends = (np.require(offsets, np.int64, ("C", "W", "A")) for offsets in (starts, ends))
    if not len(starts):
        return starts, ends
    lengths = ends - starts
    if starts.min() < 0 or lengths.max() > MAX_MESSAGE_BYTES:
        if if_null:
            failures.add(starts < 0, if_null)
        failures.add(
            lengths > MAX_MESSAGE_BYTES,
            f"the message is larger than the limit of {MAX_MESSAGE_BYTES >> 20} MiB",
        )
        skipped = (starts < 0) | (lengths > MAX_MESSAGE_BYTES)
        starts, ends = np.where(skipped, -1, starts), np.where(skipped, -1, ends)
        lengths = ends - starts
    if lengths.min() < 0 or ends.max() > len(data):
        raise ArgumentError("the messages' spans do not lie inside their buffer")
    return starts, ends
