"""`DecodeMessages` on elements in the wire form of Beam's Java Kafka reader. That reader is not run."""

from typing import NamedTuple

import apache_beam as beam
import pytest
from apache_beam import coders
from apache_beam.testing.util import assert_that, equal_to

from freqsketch.transforms import DecodeMessages
from tests.support.beam import pipeline

# KvCoder of two NullableCoders of ByteArrayCoder: a byte for presence, then a length and the content.
CODER = coders.TupleCoder([coders.NullableCoder(coders.BytesCoder())] * 2)
WIRE = [b'\x01\x01k\x01\x09{"n":1.5}', b'\x00\x01\x07{"n":2}', b"\x01\x01k\x00", b"\x01\x00\x01\x00"]
PAIRS = list(map(CODER.decode_nested, WIRE))


class Record(NamedTuple):
    """What the reader gives with `with_metadata`."""

    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None


@pytest.mark.parametrize(
    "elements",
    [
        PAIRS,
        [tuple(None if part is None else part.decode() for part in pair) for pair in PAIRS],
        [Record("requests", 1, offset, 0, *pair) for offset, pair in enumerate(PAIRS)],
    ],
    ids=["bytes", "text", "with metadata"],
)
def test_null_keys_are_read_and_tombstones_rejected(elements):
    with pipeline() as begin:
        batches, rejects = begin | beam.Create(elements) | DecodeMessages(key="n", with_rejects=True)
        assert_that(batches | beam.FlatMap(lambda batch: batch.keys.texts()), equal_to(["1.5", "2"]), "keys")
        assert_that(rejects | beam.combiners.Count.Globally(), equal_to([2]), "rejects")


def test_another_deserializer_is_named_as_the_mistake():
    with pytest.raises(Exception, match="ByteArrayDeserializer"), pipeline() as begin:
        _ = begin | beam.Create([(b"k", 7)]) | DecodeMessages(key="n")
