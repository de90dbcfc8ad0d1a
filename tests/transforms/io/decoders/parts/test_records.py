import gzip
import json
import random
import re
from contextlib import closing

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.guard import NO_RECORDS, RejectGuard
from freqsketch.transforms.io.files import text
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.model.errors import LimitError, SourceError
from tests.support.decoders import make_decoder

from ..helpers import decode, messages, reasons

K = Fields(("k",))
TRICKY = ["a", 'x"],{', "\\", "é\n", "}", ""]


def outcome(decoded):
    events = zip(decoded.events.positions.tolist(), decoded.events.keys.texts(), strict=True)
    return list(events), [reject.position for reject in decoded.rejects]


def item(rng):
    more = {"pad": [{"k": "inner"}, [rng.choice(TRICKY)]]} if rng.random() < 0.5 else {}
    return more | {rng.choice("kkkkj"): rng.choice(TRICKY)}


@pytest.mark.parametrize("where", [None, "k IS NOT NULL"])
def test_any_mix_of_layouts_gives_each_record_once(where):
    rng, decoder = random.Random(5), make_decoder(Fields(("k",), where=where))
    for _ in range(60):
        several = rng.choice([0, 0.1, 1])
        batch = [
            [item(rng) for _ in range(rng.randint(1, 4) if rng.random() < several else 1)] for _ in range(20)
        ]
        values = []
        for items in batch:
            indent, joint = (
                rng.choice([None, 1]),
                rng.choice(["", "\n", "\r\n", " ", None][: 4 + (several > 0)]),
            )
            texts = [json.dumps(one, indent=indent, ensure_ascii=False) for one in items]
            value = json.dumps(items, indent=indent) if joint is None else joint.join(texts) + joint
            values.append(rng.choice(["", " ", "\ufeff"]) + value)
        decoded = decoder.decode(messages(values))
        flat = [(place, one) for place, items in enumerate(batch) for one in items]
        events, rejects = outcome(decoded)
        assert events == [(place, one["k"]) for place, one in flat if "k" in one]
        others = decoded.filtered.positions.tolist() if where else rejects
        assert others == [place for place, one in flat if "k" not in one]


@pytest.mark.parametrize(
    ("value", "keys", "rejected"),
    [
        ('[{"k": 1}, {"k": NaN}, null, [{"k": 9}], {"k": 2}]', ["1", "2"], 3),
        ('{"k": 1}\n{"k": "cut\nnot JSON\n\n{"k": 2}{"k": 3}', ["1", "2", "3"], 2),
        ('junk\n{"k": 1}', ["1"], 1),
        ('[{"k": 1}, {"k": 2}', [], 1),
        ('[\n{"k": 1},\n{"k": 2}\n', [], 1),
        ('{"k": 1, "of": [\n{"k": 2}\n', [], 1),
        ('{"k": 1} and more', [], 1),
        ('["ann", 512]', [], 1),
        ("[]", [], 1),
    ],
)
def test_damage_costs_the_item_or_the_message(value, keys, rejected):
    decoded = decode(K, [None, value])
    assert outcome(decoded) == ([(1, key) for key in keys], [0] + [1] * rejected)


def test_a_reject_names_its_record():
    assert reasons(decode(K, ['[{"k": 1}, {"k": null}]', "[]"])) == [
        "the `key` field 'k' is null: record 2 of the message",
        str(NO_RECORDS),
    ]


def test_a_message_is_one_record_if_no_field_lies_in_it():
    values, keys = ['[{"k": 1}, 2]'], ["eu"]
    assert decode(Fields(("@key",)), values, keys=keys).events.keys.texts() == ["eu"]
    assert decode(Fields(("@key",), records="@value"), values, keys=keys).events.keys.texts() == ["eu"] * 2
    assert decode(Fields(records="@value"), ['["a", 7]', '"b"']).events.keys.texts() == ["a", "7", "b"]
    assert decode(Fields(), ["a\nb"], MessageFormat("text")).events.keys.texts() == ["a\nb"]


OTLP = {
    "resourceLogs": [
        {"scopeLogs": [{"logRecords": [{"body": {"k": 1}}, {"body": {"k": 2}}]}, {"logRecords": []}]},
        {"other": {"scopeLogs": [{"logRecords": [{"body": {"k": 9}}]}]}, "scopeLogs": [{}]},
        {"scopeLogs": [{"logRecordsX": [{}], "logRecords": [{"body": {"k": 3}}]}]},
    ]
}


@pytest.mark.parametrize(
    ("records", "key"),
    [
        (None, "body.k"),
        (None, "k"),
        (None, "resourceLogs.scopeLogs.logRecords.body.k"),
        ("resourceLogs", "body.k"),
        ("logRecords", "body.k"),
    ],
)
def test_the_advice_leads_to_the_records(records, key):
    reason = reasons(decode(Fields((key,), records=records), [json.dumps(OTLP)]))[0]
    advice = re.search(r"give `records` ([\w.]+)(?:, and call the field ([\w.]+))?", reason)
    decoded = decode(Fields((advice[2] or key,), records=advice[1]), [json.dumps(OTLP, indent=1)])
    assert outcome(decoded) == ([(0, "1"), (0, "2"), (0, "3")], [])


def test_the_path_may_lead_to_one_record():
    assert outcome(decode(Fields(("k",), records="r"), ['[{"r": {"k": 1}}]'])) == ([(0, "1")], [])


def test_every_message_without_records_is_accounted_for():
    values = ['{"a": {"b": []}}', '{"a.b": null}', '{"a": []}', '{"a": {"c": 1}}', '{"a": {"b": [', "7", None]
    found = reasons(decode(Fields(("k",), records=".a.b[]"), values))
    assert found[:3] == [str(NO_RECORDS)] * 3 and found[3].startswith("the `records` field 'a.b' is missing")
    assert ["not JSON" in reason for reason in found[4:]] == [True, True, False]


def test_framed_json_has_records_and_other_formats_do_not():
    framed = MessageFormat("confluent", schema_registry="http://127.0.0.1:1")
    decoded = decode(Fields(("k",), records="r"), [b'\0\0\0\0\7{"r": [{"k": 1}, {"k": 2}]}'], framed)
    assert decoded.events.keys.texts() == ["1", "2"]
    avro = decode(Fields(("k",), records="r"), [b"\0\0\0\0\7\2\2\0"], framed)
    assert "in Confluent's framing, `records` reads only JSON" in reasons(avro)[0]
    with pytest.raises(ArgumentError, match="`records` is for JSON, Avro, Protobuf and Parquet, not text"):
        make_decoder(Fields(records="r"), MessageFormat("text"))


def test_the_lines_of_a_csv_message_are_records():
    values = ['k,n\r\na,1\r\n\r\n"b\n""c",2\n5" disk,3\n"open,4\nd,5', "k,n\nk,n", "e,6\n", ""]
    decoded = decode(Fields(("k",), "n", columns=("k", "n")), values, MessageFormat("csv"))
    assert outcome(decoded) == ([(0, "a"), (0, 'b\n"c'), (0, '5" disk'), (0, "d"), (2, "e")], [0, 1, 3])


def test_the_guard_weighs_a_whole_message_and_no_empty_array():
    guard = RejectGuard()
    guard.observe(decode(K, ["[]"] * 200 + [json.dumps([{"k": 1}] * 3000 + [{}] * 900)]))
    assert guard.done
    with pytest.raises(ArgumentError, match="150 of the first 150 records"):
        RejectGuard().observe(decode(K, [json.dumps([{}] * 150)]))


def read_file(path, fields):
    with closing(FileInput((str(path),), fields).plan()) as plan:
        pieces = [piece for split in plan.splits for piece in split.read()]
    keys = [key for piece in pieces for key in piece.events.keys.texts()]
    return keys, [(reject.position, reject.reason) for piece in pieces for reject in piece.rejects]


@pytest.mark.parametrize(("indent", "joint"), [(None, "\n"), (None, ""), (1, "\r\n")])
def test_files_have_records_wherever_their_blocks_end(tmp_path, monkeypatch, indent, joint):
    documents = [{"n": [1, {"r": [{"k": 0}]}], "r": [{"k": key} for key in TRICKY], "z": None}] * 2
    path = tmp_path / "records.json.gz"
    texts = [json.dumps(one, indent=indent) for one in [*documents, {"r": []}, {"s": [{"k": 1}]}]]
    path.write_bytes(gzip.compress(joint.join(texts).encode()))
    whole, fields = text.TextFile.blocks, Fields(("k",), records="r")
    keys, rejects = read_file(path, fields)
    assert keys == TRICKY * 2 and len(rejects) == 2
    assert rejects[0][1].startswith(str(NO_RECORDS)) and "give `records` s" in rejects[1][1]
    for size in (1, 7):
        monkeypatch.setattr(
            text.TextFile,
            "blocks",
            lambda *given, n=size, **_: (b[at : at + n] for b in whole(*given) for at in range(0, len(b), n)),
        )
        found = read_file(path, fields)
        assert found[0] == keys and len(found[1]) == 2


@pytest.mark.parametrize("indent", [None, 1])
def test_a_document_beyond_the_limit_is_read_by_following_the_advice(tmp_path, indent):
    path = tmp_path / "large.json"
    path.write_text(json.dumps({"Records": [{"k": "a", "pad": "x" * 3000}] * 4000}, indent=indent))
    with pytest.raises((ArgumentError, LimitError), match="give `records` Records"):
        read_file(path, K)
    assert read_file(path, Fields(("k",), records="Records")) == (["a"] * 4000, [])


@pytest.mark.parametrize("content", ['{"r": [{"k": 1}, {"k": 2}', '{"r": [{"k": 1}]', '{"r": [{"k": 1}}]'])
def test_a_damaged_document_stops_the_job(tmp_path, content):
    (tmp_path / "cut.json").write_text(content)
    with pytest.raises(SourceError, match="cut short"):
        read_file(tmp_path / "cut.json", Fields(("k",), records="r"))
