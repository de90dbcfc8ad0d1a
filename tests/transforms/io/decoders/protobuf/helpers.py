"""Schemas from text, and their messages as Google's library writes them."""

from google.protobuf.json_format import ParseDict
from google.protobuf.message_factory import GetMessageClass

from freqsketch.transforms.io.decoders.columns import frozen
from freqsketch.transforms.io.decoders.failures import Failures
from freqsketch.transforms.io.decoders.protobuf.scanner import ProtobufScanner
from freqsketch.transforms.io.decoders.protobuf.schema import Types, load_schema
from freqsketch.transforms.io.decoders.scanner import Found, Wanted

from ..helpers import messages


def schema_of(folder, text, message=None):
    (path := folder / "schema.proto").write_text(text)
    return load_schema(path, message)


def class_of(schema, name=None):
    return GetMessageClass(Types(schema.descriptors).message(name or schema.message))


def encode(schema, name=None, /, **fields):
    """The fields are given in Protobuf's JSON form."""
    return ParseDict(fields, class_of(schema, name)()).SerializeToString()


def wanted(*paths, optional=False):
    return Wanted("value", {path: f"the field {path!r}" for path in paths}, optional)


def scan(scanner, values, slots):
    """For each message its items, with None for a missing one, or the reason for rejecting it."""
    batch = messages(values)
    found = Found(frozen(batch.data), slots, len(values), Failures())
    scanner.scan(batch.value_starts, batch.value_ends, found)
    return [
        str(found.failures.get(row, ""))
        or [column.item(row) if column.cells[0, row] else None for column in found.columns]
        for row in range(len(values))
    ]


def read(schema, paths, *values, prefix=None):
    return scan(ProtobufScanner(wanted(*paths.split()), schema, prefix), values, len(paths.split()))
