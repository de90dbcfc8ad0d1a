"""Short ways to decode, and to compare with a record-by-record statement of the rules."""

import json

import numpy as np
import pyarrow as pa

from freqsketch.sketches.canonical import join_fields
from freqsketch.sketches.keys import MAX_KEY_BYTES
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.items import UnusableError
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.io.decoders.rules.keys import as_key
from freqsketch.transforms.io.decoders.rules.times import TimeReader
from freqsketch.transforms.io.decoders.rules.values import as_value
from freqsketch.transforms.io.decoders.tables import TableDecoder
from tests.support.decoders import make_decoder


def messages(values, keys=None):
    return Messages.from_pairs(
        zip(keys or [None] * len(values), values, strict=True), origin="requests", partition=3
    )


def decode(fields, values, message_format=None, keys=None):
    return make_decoder(fields, message_format).decode(messages(values, keys))


def decode_table(fields, **columns):
    batch = pa.RecordBatch.from_pydict(columns)
    return TableDecoder(fields).decode(batch, np.arange(len(batch)), "table")


def avro(schema):
    return MessageFormat("avro", json.dumps(schema))


def record(name="Request", /, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": key, "type": kind} for key, kind in fields.items()],
    }


def reasons(decoded):
    return [reject.reason for reject in decoded.rejects]


def rows(decoded):
    """For each record in order: its (key, value, time, group), or None if it is rejected."""
    events, nothing = decoded.events, [None] * len(decoded.events)
    columns = (
        events.keys.as_bytes(),
        nothing if events.values is None else events.values.tolist(),
        nothing if events.times is None else events.times.tolist(),
        nothing if events.groups is None else events.groups.as_bytes(),
    )
    found = [*zip(events.positions.tolist(), zip(*columns, strict=True), strict=True)]
    found += [(reject.position, None) for reject in decoded.rejects]
    found.sort(key=lambda pair: pair[0])
    assert [position for position, _ in found] == list(range(len(found)))
    return [row for _, row in found]


def find(datum, path):
    """A list of what `path` may mean in nested dictionaries, the longest first name first."""
    if path == "@value":
        return [datum]
    if not isinstance(datum, dict):
        return []
    found = [datum[path]] if path in datum else []
    for name in sorted(datum, key=len, reverse=True):
        if path.startswith(f"{name}."):
            found += find(datum[name], path[len(name) + 1 :])
    return found


def plain_row(fields, datum):
    """What `rows` must give for one parsed record, by the Python rules and no kernel."""
    try:
        items = {path: find(datum, path)[0] for path in fields.paths}
        parts = [as_key(items[path]) for path in fields.key_paths]
        key = parts[0] if len(parts) == 1 else join_fields(parts)
        value = as_value(items[fields.value], fields.decimal) if fields.value else None
        time = TimeReader(fields, "").stamp(items[fields.time]).microseconds if fields.time else None
        group = as_key(items[fields.by[0]]) if fields.by else None
    except (IndexError, UnusableError):
        return None
    return (key, value, time, group) if len(key) <= MAX_KEY_BYTES else None


def assert_same(inputs, found, expected, context):
    for given, got, wanted in zip(inputs, found, expected, strict=True):
        assert got == wanted, f"{given!r:.500} gave {got}, not {wanted}, under {context}"
