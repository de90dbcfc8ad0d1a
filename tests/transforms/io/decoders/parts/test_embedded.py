import io
import json
import random
import re

import fastavro
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from tests.support.decoders import make_decoder

from ..helpers import avro, decode, decode_table, messages, reasons, record, rows
from .test_records import read_file


def find(datum, path):
    """What `path` leads to: by the record's own fields, or else inside its strings, the deepest first."""
    parts = path.split(".")

    def own(item, parts):
        if not parts:
            return [item]
        names = [(".".join(parts[:cut]), parts[cut:]) for cut in range(len(parts), 0, -1)]
        usable = [pair for pair in names if isinstance(item, dict) and pair[0] in item]
        return [found for name, rest in usable for found in own(item[name], rest)]

    found = own(datum, parts)
    for cut in range(len(parts) - 1, 0, -1):
        for text in own(datum, parts[:cut])[:1]:
            if isinstance(text, str) and text.startswith("{") and text.endswith("}"):
                found += find(json.loads(text), ".".join(parts[cut:]))
    return found


@pytest.mark.parametrize("where", [None, "a.b.k IS NOT NULL AND a.n IS NOT NULL"])
def test_any_level_may_be_a_string(where):
    rng, decoder = random.Random(2), make_decoder(Fields(("a.b.k", "top"), "a.n", where=where))
    for _ in range(40):
        share = rng.choice([0, 0.03, 0.5, 1])

        def wrapped(item, share=share):
            spoilt = rng.choice([None, "text", '{"cut": ', {}, "{}"]) if rng.random() < 0.1 else item
            return json.dumps(item) if spoilt is item and rng.random() < share else spoilt

        data = [
            {"top": n, "a": wrapped({"n": n, "b": wrapped({"k": rng.choice(['é"', "x" * 40, 7, 2**70])})})}
            | ({"a.n": 99} if rng.random() < 0.1 else {})
            for n in range(30)
        ]
        decoded = decoder.decode(messages([json.dumps(datum) for datum in data]))
        found = [(find(datum, "a.b.k"), datum["top"], find(datum, "a.n")) for datum in data]
        expected = [(f"{keys[0]}|{top}", values[0]) for keys, top, values in found if keys and values]
        assert list(zip(decoded.events.keys.texts(), decoded.events.values, strict=True)) == expected
        assert len(decoded.filtered if where else decoded.rejects) == len(data) - len(expected)


def test_reasons_say_what_the_string_holds():
    values = [json.dumps({"log": text}) for text in ('{"clinet": 1}', '{"client": ', "started", None)]
    assert [
        reason.partition("is missing: ")[2] for reason in reasons(decode(Fields(("log.client",)), values))
    ] == [
        "inside 'log', the fields are 'clinet'; did you mean 'clinet'?",
        "the text of 'log' starts like JSON, but is not valid",
        "the fields are 'log'; 'log' is text, and holds no JSON object",
        "the fields are 'log'; 'log' is null",
    ]


SCHEMA = record(
    kind={"type": "enum", "name": "Kind", "symbols": ["in", "out"]},
    body=["null", "string"],
    more={"type": "map", "values": "bytes"},
    of=record("Of", id="int"),
)
DATA = [
    {"kind": kind, "body": body, "more": {"body": (body or "").encode()}, "of": {"id": 1}}
    for kind, body in [("out", '{"k": "a"}'), ("in", None), ("in", "plain"), ("in", ' {"k": 2}')]
]


@pytest.mark.parametrize("path", ["body.k", "more.body.k"])
def test_avro_strings_are_entered_in_messages_and_in_files(tmp_path, path):
    values = []
    for datum in DATA:
        fastavro.schemaless_writer(stream := io.BytesIO(), SCHEMA, datum)
        values.append(stream.getvalue())
    found = rows(decode(Fields(("kind", path)), values, avro(SCHEMA)))
    assert [row and row[0] for row in found] == [b"out|a", None, None, b"in|2"]
    with (tmp_path / "data.avro").open("wb") as file:
        fastavro.writer(file, SCHEMA, DATA)
    keys, rejects = read_file(tmp_path / "data.avro", Fields(("kind", path)))
    assert keys == ["out|a", "in|2"] and [place for place, _ in rejects] == [2, 3]


def test_a_misspelt_field_of_a_schema_is_still_refused_at_once():
    with pytest.raises(ArgumentError, match=r"did you mean 'of\.id'"):
        make_decoder(Fields(("body.k", "of.idd")), avro(SCHEMA))


def test_the_cells_of_csv_messages_are_entered():
    decoded = decode(Fields(("b.k",), "a", columns=("a", "b")), ['3,"{""k"": ""x""}"'], MessageFormat("csv"))
    assert rows(decoded) == [(b"x", 3, None, None)]


def test_the_advice_for_a_table_works():
    column = ['{"client": {"id": "ann"}}', '{"client": {"id": 7}}']
    with pytest.raises(ArgumentError) as refusal:
        decode_table(Fields(("log.client.id",)), log=column)
    definition, name = re.search(r'give `let` "(.*)" and name (\w+)', str(refusal.value)).groups()
    assert decode_table(Fields((name,), let=definition), log=column).events.keys.texts() == ["ann", "7"]


@pytest.mark.parametrize("where", [None, "top >= 0"])
@pytest.mark.parametrize("strings", [0, 0.002, 0.3])
def test_a_string_is_entered_among_many_messages_of_known_shapes_that_lack_the_field(where, strings):
    rng, decoder = random.Random(3), make_decoder(Fields(("a.k",), "top", where=where))
    for _ in range(3):
        others = ({"k": "own"}, {}, "text", 'quoted "text"', None)
        data = [
            {"top": n, "a": json.dumps({"k": f"in {n}"}) if rng.random() < strings else rng.choice(others)}
            for n in range(1500)
        ]
        decoded = decoder.decode(messages([json.dumps(datum) for datum in data]))
        assert decoded.events.keys.texts() == [key for datum in data for key in find(datum, "a.k")]
        assert len(decoded.events) + len(decoded.rejects) == len(data)
