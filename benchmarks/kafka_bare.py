"""The limit for a Python reader: Fetch requests on a plain socket, with no client library in between."""

import socket
import struct
from collections.abc import Iterator

from kafka import TopicPartition

from freqsketch.transforms.io.kafka.client.record_batches import RecordBatches

_FETCH, _VERSION = 1, 4
_PARTITION_BYTES = 2 << 20
_ANSWER = struct.Struct(">ihqqii")
"""Partition, error, high watermark, last stable offset, count of aborted transactions, length of records."""


def count_messages(bootstrap: str, topic: str, partitions: int) -> int:
    """Fetches, checks and decompresses a one-broker topic and finds each message's bounds."""
    host, port = bootstrap.rsplit(":", 1)
    read = 0
    with socket.create_connection((host, int(port))) as connection, connection.makefile("rb") as answers:
        offsets = dict.fromkeys(range(partitions), 0)
        connection.sendall(_request(topic, offsets))
        while offsets:
            answer = answers.read(int.from_bytes(answers.read(4)))
            fetched = list(_batches(answer, topic, offsets))
            offsets = {one.partition.partition: one.stop for one, end in fetched if one.stop < end}
            if offsets:  # the broker answers while these are split
                connection.sendall(_request(topic, offsets))
            read += sum(len(messages) for one, _ in fetched for messages, _ in one.pieces())
    return read


def _request(topic: str, offsets: dict[int, int]) -> bytes:
    header = struct.pack(">hhih", _FETCH, _VERSION, 0, -1)
    limits = struct.pack(">iiiib", -1, 100, 1, len(offsets) * _PARTITION_BYTES, 0)
    named = struct.pack(f">ih{len(topic)}si", 1, len(topic), topic.encode(), len(offsets))
    wanted = b"".join(struct.pack(">iqi", *place, _PARTITION_BYTES) for place in offsets.items())
    body = header + limits + named + wanted
    return len(body).to_bytes(4) + body


def _batches(answer: bytes, topic: str, offsets: dict[int, int]) -> Iterator[tuple[RecordBatches, int]]:
    at = 18 + len(topic)  # past the correlation id, the throttle time, the topic and two counts
    for _ in offsets:
        partition, error, end, _, aborted, length = _ANSWER.unpack_from(answer, at)
        if error or aborted > 0:
            raise RuntimeError(f"partition {partition}: error {error}, {aborted} aborted transactions")
        at += _ANSWER.size + length
        records = answer[at - length : at]
        yield RecordBatches(TopicPartition(topic, partition), records, offsets[partition]), end
