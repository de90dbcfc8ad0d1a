"""Messages in Confluent's framing: a zero byte and a schema id before the datum, or an id in a header."""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple
from uuid import UUID

import numpy as np

from .....sketches.arrays import Ints
from .....sketches.errors import ArgumentError
from ....model.rejects import Reason
from .. import tags
from ..avro.program import Names
from ..avro.scanner import AvroScanner
from ..avro.schema import parse_schema
from ..json.scanner import JsonScanner
from ..messages import Messages
from ..paths import reason_of
from ..protobuf.scanner import FramedProtobufScanner
from ..protobuf.schema import registered_types
from ..scanner import CONFLUENT_HEADER_BYTES, Found, PlainScanner, Scanner, Wanted
from .kernels import find_alike, read_schema_ids
from .registry import Registered, Registry

_MAX_UNKNOWN_AT_FIRST = 20
_GUID_HEADER_BYTES = 17
_APICURIO = Reason(
    "has its schema's id in Apicurio's header, which is not read",
    advice="producers write Confluent's framing with "
    "apicurio.registry.headers.enabled=false, .as-confluent=true and .use-id=contentId",
)

SchemaId = int | UUID


class _Group(NamedTuple):
    """The messages of a batch that name one schema in one way. The starts of the others are -1."""

    schema: SchemaId | Reason
    """The schema, or what is wrong with the messages."""
    starts: Ints
    rest_of_header: tuple[Ints, Ints] | None = None


class ConfluentScanner:
    """A scanner of framed messages, which reads each with the schema that it was written with."""

    def __init__(self, wanted: Wanted, registry: Registry) -> None:
        self._wanted = wanted
        self._registry = registry
        self._names = Names()
        self._scanners: dict[tuple[SchemaId, str | None], Scanner | Reason] = {}
        self._unknown_at_first: set[SchemaId] = set()

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        messages = found.messages
        topic = messages.origin if messages and messages.partition is not None else None
        subject = topic and f"{topic}-{self._wanted.part}"
        protobuf = []
        for group in self._groups(starts, ends, found):
            scanner = self._scanner(group.schema, subject)
            if isinstance(scanner, Reason):
                found.failures.add(group.starts >= 0, scanner)
            elif isinstance(scanner, FramedProtobufScanner):
                protobuf.append((scanner, group))
            else:
                scanner.scan(group.starts, ends, found)
        for scanner, group in protobuf:  # last, since they add to the symbols that Avro's scanners replace
            scanner.scan(group.starts, ends, found, group.rest_of_header)

    def _groups(self, starts: Ints, ends: Ints, found: Found) -> Iterator[_Group]:
        """A header comes before a prefix, as in Confluent's deserializers."""
        if messages := found.messages:
            kinds, firsts, lasts = messages.header_column(f"__{self._wanted.part}_schema_id").cells
            if kinds.any():
                headed = kinds == tags.BYTES
                yield from _by_header(starts, np.where(headed & (starts >= 0), firsts, -1), lasts, found)
                starts = np.where(headed, -1, starts)
        ids = np.empty(len(starts), np.int64)
        uniform = read_schema_ids(found.data, starts, ends, ids)
        for schema_id in (ids[:1] if uniform else np.unique(ids)).tolist():
            if schema_id < 0:
                yield from self._unframed(np.where(ids < 0, starts, -1), messages)
            else:
                data_starts = starts + CONFLUENT_HEADER_BYTES
                yield _Group(
                    schema_id, data_starts if uniform else np.where(ids == schema_id, data_starts, -1)
                )

    def _unframed(self, starts: Ints, messages: Messages | None) -> Iterator[_Group]:
        if starts.max() < 0:
            return
        if messages:
            for kind in ("globalId", "contentId"):
                firsts, _ = messages.header(f"apicurio.{self._wanted.part}.{kind}")
                yield _Group(_APICURIO, np.where(firsts >= 0, starts, -1))
        setting = "key_format" if self._wanted.part == "key" else "format"
        yield _Group(Reason("is not in Confluent's framing", detail=f"check `{setting}`"), starts)

    def _scanner(self, schema_id: SchemaId | Reason, subject: str | None) -> Scanner | Reason:
        """The scanner for this id, or the reason for rejecting its messages."""
        if isinstance(schema_id, Reason):
            return replace(schema_id, field=self._wanted.name)
        if (schema_id, subject) not in self._scanners:
            self._fetch(schema_id, subject)
        unknown = Reason(
            "names a schema that `schema_registry` does not have", self._wanted.name, f"id {schema_id}"
        )
        return self._scanners.get((schema_id, subject), unknown)

    def _fetch(self, schema_id: SchemaId, subject: str | None) -> None:
        registered = self._registry.schema(schema_id, subject)
        if registered is None:
            if not self._scanners:
                self._unknown_at_first.add(schema_id)
            if len(self._unknown_at_first) > _MAX_UNKNOWN_AT_FIRST:
                # Unframed messages that start with a zero would each cost a request to the registry.
                raise ArgumentError(
                    f"the first messages name over {_MAX_UNKNOWN_AT_FIRST} schemas, and `schema_registry` "
                    "has none of them: check its address, or give `schema` instead if they are plain Avro"
                )
            return
        try:
            self._scanners[schema_id, subject] = self._compile(schema_id, registered)
        except ArgumentError as error:
            if isinstance(error.__context__, ImportError):  # a missing library is no fault of the messages
                raise
            self._scanners[schema_id, subject] = reason_of(error)

    def _compile(self, schema_id: SchemaId, registered: Registered) -> Scanner:
        if registered.type == "JSON":
            return JsonScanner(self._wanted)
        if registered.type == "PROTOBUF":
            references = dict(registered.references)
            return FramedProtobufScanner(self._wanted, _unwrapped(registered.text, references), references)
        if registered.type != "AVRO":
            raise ArgumentError(
                f"schema {schema_id} is {registered.type!r:.20}; only Avro, JSON and Protobuf are read"
            )
        root = parse_schema(registered.text, [text for _, text in registered.references])
        if root.kind == "bytes" and self._wanted.paths == [None]:
            return PlainScanner()  # Confluent's serializers write a bare `bytes` datum without its length
        return AvroScanner(self._wanted, root, self._names, schema_id)


def _unwrapped(text: str, references: Mapping[str, str]) -> str:
    """A Protobuf schema with no types and one public import stands for the file that it imports."""
    files = {file.name: file for file in registered_types(text, references).files}
    *_, file = files.values()
    while not file.message_type and len(file.public_dependency) == 1:
        file = files[file.dependency[file.public_dependency[0]]]
        text = references.get(file.name) or base64.b64encode(file.SerializeToString()).decode()
    return text


def _by_header(starts: Ints, firsts: Ints, lasts: Ints, found: Found) -> Iterator[_Group]:
    """A header is a 0 and an id of four bytes, or a 1 and a GUID. Protobuf's message indexes follow."""
    while (left := firsts >= 0).any():
        row, alike = int(left.argmax()), np.zeros(len(starts), np.bool_)
        find_alike(found.data, firsts, lasts, row, alike)
        header = found.data[firsts[row] : lasts[row]][:_GUID_HEADER_BYTES].tobytes()
        schema: SchemaId | Reason = Reason("has a damaged header for its schema's id")
        length = _GUID_HEADER_BYTES if header.startswith(b"\1") else CONFLUENT_HEADER_BYTES
        if len(header) == length == _GUID_HEADER_BYTES:
            schema = UUID(bytes=header[1:])
        elif len(header) >= length and (number := int.from_bytes(header[:length])) < 1 << 31:
            schema = number
        yield _Group(schema, np.where(alike, starts, -1), (np.where(alike, firsts + length, -1), lasts))
        firsts = np.where(alike, -1, firsts)
