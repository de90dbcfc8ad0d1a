"""Seeded rounds of Avro data under random schemas, whole and damaged, held against fastavro."""

import io
import json
import random

import fastavro
import numpy as np
from fastavro import _read_py
from fastavro.io.binary_decoder import BinaryDecoder

from freqsketch.sketches.errors import ArgumentError, FormatError
from freqsketch.transforms.io.decoders.avro.blocks import BlockDecoder
from tests.support.decoders import make_decoder
from tests.support.registry import encode

from ..helpers import assert_same, avro, find, messages, plain_row, record, rows
from ..samples import damage, some_fields, some_float, some_integer, some_iso, some_numeral, some_text, tally


class StrictDecoder(BinaryDecoder):
    """fastavro's decoder, with the checks that the specification implies and it leaves out."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.items_left = 4096 + 16 * len(data)

    def read_long(self):
        start = self.fo.tell()
        number = super().read_long()
        return self.checked(number, self.fo.tell() - start <= 10 and -(2**63) <= number < 2**63)

    def read_int(self):
        return self.checked(number := self.read_long(), -(2**31) <= number < 2**31)

    def read_index(self):
        return self.checked(number := self.read_long(), number >= 0)

    read_enum = read_index

    def read_bytes(self):
        return self.read_fixed(self.read_index())

    def read_boolean(self):
        return self.checked(byte := self.read_fixed(1)[0], byte < 2) == 1

    def read_float(self):
        return np.frombuffer(self.read_fixed(4), "<f4")[0]

    def read_array_start(self):
        pass

    def iter_array(self):
        while count := self.read_long():
            if count < 0:
                self.read_index()
            for _ in range(abs(count)):
                self.items_left -= 1
                yield self.checked(None, self.items_left > 0)

    read_map_start, iter_map = read_array_start, iter_array

    def checked(self, value, valid):
        if not valid:
            raise ValueError("not what the specification allows")
        return value


def avro_type(rng, named, depth):
    name = f"T{rng.getrandbits(40)}"
    kind = rng.choice(
        ("plain",) * 5
        + ("enum", "fixed")
        + ("union", "record", "record", "array", "map", "again") * (depth < 3)
    )
    if kind in ("enum", "fixed"):
        return {"type": kind, "name": name, "symbols": ["A", "BB", "c_1"], "size": rng.choice((0, 1, 9))}
    if kind == "record" or depth == 0:
        named.append(name)
        return record(
            name,
            **{
                field: avro_type(rng, named, depth + 1)
                for field in rng.sample(["a", "b", "c", "d"], rng.randint(2, 4))
            },
        )
    if kind in ("array", "map"):
        return {"type": kind, "items" if kind == "array" else "values": avro_type(rng, named, depth + 1)}
    if kind == "again":
        return ["null", rng.choice(named)]
    if kind == "union":
        other = avro_type(rng, named, depth + 1)
        return (
            other
            if isinstance(other, list)
            else list({str(each): each for each in rng.sample(["null", "string", other], 3)}.values())
        )
    return rng.choice(
        ("null", "boolean", "int", "long", "long", "float", "double", "bytes", "string", "string")
    )


def avro_datum(rng, kind, named, depth=0):
    """A datum's bytes. Collections come in several blocks, some with sizes, as few writers make them."""
    if isinstance(kind, list):
        index = kind.index("null") if depth > 5 else rng.randrange(len(kind))
        return encode("long", index) + avro_datum(rng, kind[index], named, depth + 1)
    if isinstance(kind, str) and kind in named:
        kind = named[kind]
    match kind if isinstance(kind, str) else kind["type"]:
        case "record":
            return b"".join(avro_datum(rng, field["type"], named, depth + 1) for field in kind["fields"])
        case "array" | "map":
            data, keys = b"", rng.sample(["a", "b", "a.b", "ab", "é"], 4)
            for count in rng.choice(((), (1,), (3,), (2, 2))) if depth < 6 else ():
                heads = [encode("string", keys.pop()) if "values" in kind else b"" for _ in range(count)]
                items = b"".join(
                    head + avro_datum(rng, kind.get("items") or kind["values"], named, depth + 1)
                    for head in heads
                )
                data += (
                    rng.choice((encode("long", count), encode("long", -count) + encode("long", len(items))))
                    + items
                )
            return data + b"\0"
        case "enum":
            return encode("long", rng.randrange(3))
        case "fixed" | "float":
            return rng.randbytes(4 if kind == "float" else kind["size"])
        case "int" | "long":
            return encode(kind, some_integer(rng, 32 if kind == "int" else 64))
        case "string" | "bytes":
            return encode("string", rng.choice((some_text, some_text, some_numeral, some_iso))(rng))
    return encode(kind, {"null": None, "boolean": rng.random() < 0.5, "double": some_float(rng)}[kind])


def avro_round(seed):
    """Random schemas, against fastavro made strict."""
    rng = random.Random(seed)
    while True:
        schema, fields = avro_type(rng, [], 0), some_fields(rng, ["a", "b", "c", "a.b", "b.a", "a.a.b"])
        try:
            decoder = make_decoder(fields, avro(schema))
        except ArgumentError:
            continue
        if fields.key:
            break
    named = {}
    parsed = fastavro.parse_schema(schema, named)
    whole = [avro_datum(rng, schema, named) for _ in range(300)]
    values = whole[:100] + [damage(rng, value) for value in whole[100:]]
    decoded = decoder.decode(messages(values))
    repeats = {reject.position for reject in decoded.rejects if "twice" in reject.reason}
    expected = []
    for position, value in enumerate(values):
        reader = StrictDecoder(value)
        try:
            datum = _read_py.read_data(reader, parsed, {"writer": named, "reader": {}})
            reader.checked(None, reader.fo.tell() == len(value))
        except (ValueError, EOFError, IndexError, OverflowError, RecursionError):
            expected.append(None)
            continue
        # A dictionary hides a key that damage has repeated, so there the decoder's word is taken.
        twice = any(len(find(datum, path)) > 1 for path in fields.paths) or (
            position >= 100 and position in repeats
        )
        expected.append(None if twice else plain_row(fields, datum))
    assert_same(values, rows(decoded), expected, (fields, schema))

    blocks = BlockDecoder(fields, json.dumps(schema))
    sound = [position for position in range(100) if position not in repeats]
    block = b"".join(whole[position] for position in sound)
    assert rows(blocks.decode(block, len(sound), 0, "file")) == [expected[position] for position in sound]
    try:
        assert len(rows(blocks.decode(damage(rng, block), len(sound), 0, "file"))) == len(sound)
    except FormatError as error:
        assert "does not fit the Avro schema" in str(error) or "claims" in str(error)
    return tally(expected)
