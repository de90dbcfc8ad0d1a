"""What docs/reference/formats.md promises to other programs. freqsketch runs here only as a command."""

import io
import json
import random
import re
import subprocess
import uuid
import zlib
from collections import Counter
from pathlib import Path

import avro.datafile
import avro.io
import avro.schema
import duckdb
import pytest
from confluent_kafka import Consumer, TopicPartition

from tests.sketches.universal import reference
from tests.support.command import COMMAND

PAGE = (Path(__file__).parents[2] / "docs/reference/formats.md").read_text(encoding="utf-8")
RECORD, ENVELOPE = map(json.loads, re.findall(r"```json\n(.*?)```", PAGE, re.DOTALL))
(SQL,) = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)
STATISTICS = {"distinct": lambda w: 1, "moment:2": lambda w: w * w, "threshold:5": lambda w: w >= 5}


def schema(fields):
    return avro.schema.parse(json.dumps(fields))


def first_message(broker, topic):
    consumer = Consumer({"bootstrap.servers": broker.bootstrap, "group.id": topic, "log_level": 0})
    try:
        consumer.assign([TopicPartition(topic, 0, 0)])
        return consumer.poll(60)
    finally:
        consumer.close()


def test_a_message_gives_the_same_estimates_to_a_stranger(broker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, topic = random.Random(0), f"sketches-{uuid.uuid4().hex}"
    keys = [f"k{int(rng.paretovariate(0.25))}" for _ in range(30_000)]
    Path("events.csv").write_text(
        "time,key,region\n" + "".join(f"2026-01-31T09:00:30Z,{key},eu\n" for key in keys)
    )
    run = "run events.csv --key key --time time --by region --window 1m --size 2048 --seed 7 --source site"
    subprocess.run([*COMMAND, *run.split(), "--sketches", broker.url(topic)], check=True, capture_output=True)
    query = [
        "query",
        broker.url(topic),
        "--samples",
        "samples.parquet",
        *(f"--stat={name}" for name in STATISTICS),
    ]
    lines = subprocess.run([*COMMAND, *query], check=True, capture_output=True).stdout.splitlines()
    answers = [json.loads(line) for line in lines]

    message = first_message(broker, topic)
    assert json.loads(message.key()) == [
        ["run", "site"],
        "2026-01-31T09:00:00Z",
        "2026-01-31T09:01:00Z",
        "eu",
    ]
    with avro.datafile.DataFileReader(io.BytesIO(message.value()), avro.io.DatumReader()) as reader:
        assert avro.schema.parse(reader.schema) == schema(RECORD)
        (record,) = reader
    assert (record["window_start"], record["sources"], record["final"]) == (
        1769850000 * 10**6,
        ["site"],
        True,
    )

    labels, encoded = RECORD["fields"][:10], io.BytesIO()
    writer = avro.io.DatumWriter(schema(RECORD | {"fields": labels}))
    writer.write({field["name"]: record[field["name"]] for field in labels}, avro.io.BinaryEncoder(encoded))
    assert record["checksum"] == zlib.crc32(encoded.getvalue())

    sketch = avro.io.DatumReader(schema(ENVELOPE)).read(avro.io.BinaryDecoder(io.BytesIO(record["sketch"])))
    assert (sketch["kind"], sketch["seed"], sketch["events"]) == ("universal", 7, len(keys))

    rows, truth = reference.rows(record["sketch"]), Counter(keys).values()
    weights = reference.calibrated_weights(record["sketch"])
    [(_, _, *sums)] = duckdb.sql(SQL).fetchall()
    for f, answer, in_sql in zip(STATISTICS.values(), answers, sums, strict=True):
        estimate = sum(weight * f(row[1]) for row, weight in zip(rows, weights, strict=True))
        uncalibrated = sum(weight * f(frequency) for _, frequency, weight, _ in rows)
        assert [estimate, in_sql] == pytest.approx([answer["value"]] * 2)
        assert [estimate, uncalibrated] == pytest.approx([sum(map(f, truth))] * 2, rel=0.2)
    assert not answers[0]["exact"]
