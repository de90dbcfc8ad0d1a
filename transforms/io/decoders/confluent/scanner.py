"""Messages in Confluent's framing: a zero byte, a schema id of four bytes, then the datum."""

import numpy as np

from .....sketches.arrays import Ints
from .....sketches.errors import ArgumentError
from ..avro.program import Names
from ..avro.scanner import AvroScanner
from ..avro.schema import parse_schema
from ..json.scanner import JsonScanner
from ..scanner import CONFLUENT_HEADER_BYTES, Found, PlainScanner, Scanner, Wanted
from .kernels import read_schema_ids
from .registry import Registry

_MAX_UNKNOWN_AT_FIRST = 20


class ConfluentScanner:
    """A scanner of framed messages, which reads each with the schema that it was written with."""

    def __init__(self, wanted: Wanted, registry: Registry) -> None:
        self._wanted = wanted
        self._registry = registry
        self._names = Names()
        self._scanners: dict[int, Scanner | str] = {}
        self._unknown_at_first: set[int] = set()

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        ids = np.empty(len(starts), np.int64)
        uniform = read_schema_ids(found.data, starts, ends, ids)
        for schema_id in (ids[:1] if uniform else np.unique(ids)).tolist():
            scanner = self._scanner(schema_id)
            if isinstance(scanner, str):
                found.failures.add((ids == schema_id) & (starts >= 0), scanner)
            else:
                data_starts = starts + CONFLUENT_HEADER_BYTES
                scanner.scan(
                    data_starts if uniform else np.where(ids == schema_id, data_starts, -1), ends, found
                )

    def _scanner(self, schema_id: int) -> Scanner | str:
        """The scanner for this id, or the reason for rejecting its messages."""
        if schema_id < 0:
            return f"{self._wanted.name} is not in Confluent's framing: check `format`"
        if schema_id not in self._scanners:
            self._fetch(schema_id)
        unknown = f"{self._wanted.name} names a schema that `schema_registry` does not have: id {schema_id}"
        return self._scanners.get(schema_id, unknown)

    def _fetch(self, schema_id: int) -> None:
        registered = self._registry.schema(schema_id)
        if registered is None:
            if not self._scanners:
                self._unknown_at_first.add(schema_id)
            if len(self._unknown_at_first) > _MAX_UNKNOWN_AT_FIRST:
                # Unframed messages that start with a zero would each cost a request to the registry.
                raise ArgumentError(
                    f"the first messages name over {_MAX_UNKNOWN_AT_FIRST} schemas, and `schema_registry` "
                    "has none of them: check its address, or give `schema` instead if they are plain Avro"
                )
        elif registered.type == "JSON":
            self._scanners[schema_id] = JsonScanner(self._wanted)
        elif registered.type != "AVRO":
            self._scanners[schema_id] = (
                f"schema {schema_id} is {registered.type!r:.20}; only Avro and JSON are read"
            )
        else:
            try:
                root = parse_schema(registered.text, registered.references)
                # Confluent's serializers write a bare `bytes` datum without its length.
                unprefixed = root.kind == "bytes" and self._wanted.paths == [None]
                scanner = (
                    PlainScanner() if unprefixed else AvroScanner(self._wanted, root, self._names, schema_id)
                )
                self._scanners[schema_id] = scanner
            except ArgumentError as error:
                self._scanners[schema_id] = str(error)
