"""Generated JSON topics of several shapes, as producers with small batches write them."""

import json
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

import numpy as np
import orjson

from tests.support.broker import Broker

_START_MS = 1_769_850_000_000
_BROWSERS = [
    f"Mozilla/5.0 ({system}) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{version}.0.0.0 Safari/537.36"
    for system in ("Windows NT 10.0; Win64; x64", "X11; Linux x86_64", "Macintosh; Intel Mac OS X 10_15_7")
    for version in range(120, 128)
]
_WORDS = [
    "café",
    "Straße",
    "привет",
    "東京",
    "naïve",
    "🙂",
    "order",
    "refund",
    "C:\\temp",
    '"quoted"',
    "a\tb",
]


def _small(client: int, at: int, chance: random.Random) -> bytes:
    return b'{"ts":%d,"client":"user-%d","bytes":%d,"ok":true}' % (at, client, chance.randrange(1, 1000))


def _wide(client: int, at: int, chance: random.Random, sites: int = 50) -> bytes:
    bits, below = chance.getrandbits, chance.randrange
    optional = (
        {},
        {"referrer": f"https://example.org/search?q={client}"},
        {"error": {"code": below(7), "text": 'upstream said "no"'}},
        {"user": None},
    )
    return orjson.dumps(
        {
            "time": datetime.fromtimestamp(at / 1000, UTC).isoformat(timespec="milliseconds")[:-6] + "Z",
            "id": f"{bits(128):032x}",
            "site": f"site-{below(sites)}",
            "level": "info",
            "tags": ["edge", "cached", "v2"][: below(4)],
            "client": {
                "ip": f"10.{client >> 16}.{client >> 8 & 255}.{client & 255}",
                "port": 1024 + below(60_000),
                "agent": _BROWSERS[client % len(_BROWSERS)],
                "geo": {
                    "country": "DE",
                    "city": "Berlin",
                    "lat": client % 9973 / 125,
                    "lon": client % 7919 / 50,
                },
            },
            "http": {
                "method": "GET",
                "path": f"/api/v2/items/{below(100_000)}",
                "status": 200 if below(50) else 500,
                "bytes": below(1, 1000),
                "seconds": below(1000) / 1000,
                "version": "HTTP/2",
            },
            **chance.choice(optional),
            "pod": {
                "name": f"gateway-{(node := below(12)) * 99991:08x}",
                "namespace": "production",
                "node": f"node-{node}.internal.example",
                "labels": {"app": "gateway", "tier": "edge", "release": "stable"},
            },
            "trace": {"span": f"{bits(64):016x}", "sampled": False},
            "tls": {"cipher": "TLS_AES_128_GCM_SHA256", "resumed": True},
        }
    )


def _escaped(client: int, at: int, chance: random.Random) -> bytes:
    """Half its producers escape all that is not ASCII."""
    texts = {name: " ".join(chance.choices(_WORDS, k=chance.randrange(3, 14))) for name in "abcd"}
    record = {"ts": at, "user": f"Zoë-{client}", **texts, "bytes": chance.randrange(1, 1000)}
    return json.dumps(record, ensure_ascii=chance.random() < 0.5).encode()


def _deep(client: int, at: int, chance: random.Random) -> bytes:
    def tree(depth: int) -> object:
        if not depth:
            return chance.choice((chance.randrange(10_000), True, None, "leaf", 0.25))
        if chance.random() < 0.3:
            return [tree(depth - 1) for _ in range(chance.randrange(1, 3))]
        return {
            name: tree(depth - 1) for name in chance.sample(("id", "next", "value"), chance.randrange(1, 3))
        }

    call = {"peer": {"user": f"user-{client}"}, "size": {"bytes": chance.randrange(1, 1000)}}
    return orjson.dumps({"ts": at, "before": tree(6), "span": {"call": call, "inner": tree(5)}})


@dataclass(frozen=True)
class Feed:
    """A shape of message, and the fields of its key and value."""

    message: Callable[[int, int, random.Random], bytes]
    key: str
    value: str
    partitions: int = 24
    a_millisecond: int = 10
    batch_bytes: int = 16_384

    def messages(self, count: int) -> Iterator[tuple[bytes, int]]:
        """Each with its time. A million clients are drawn by Zipf 1.1."""
        chance = random.Random(0)
        for number, client in enumerate((np.random.default_rng(0).zipf(1.1, count) % 1_000_000).tolist()):
            at = _START_MS + number // self.a_millisecond
            yield self.message(client, at, chance), at


FEEDS = {
    "small": Feed(_small, "client", "bytes", partitions=4, a_millisecond=50, batch_bytes=1_000_000),
    "wide": Feed(_wide, "client.ip", "http.bytes"),
    "tenants": Feed(partial(_wide, sites=2000), "client.ip", "http.bytes"),
    "escaped": Feed(_escaped, "user", "bytes"),
    "deep": Feed(_deep, "span.call.peer.user", "span.call.size.bytes"),
}


@dataclass(frozen=True)
class Layout:
    """How producers write a topic. Without `partitions` it has those of its feed."""

    codec: str
    partitions: int | None = None
    single: bool = False
    """Whether each message is a batch, as from producers that wait for each one's receipt."""

    def __str__(self) -> str:
        parts = ["not compressed" if self.codec == "none" else self.codec]
        parts += [f"{self.partitions} partitions"] if self.partitions else []
        return ", ".join(parts + ["one message to a batch"] * self.single)


def fill(broker: Broker, feed: Feed, count: int, layouts: Sequence[Layout]) -> tuple[dict[Layout, str], int]:
    """A topic of the same messages for each layout, and the bytes of those messages."""
    usual = {"linger.ms": 50, "batch.size": feed.batch_bytes, "queue.buffering.max.messages": 500_000}
    single = {"batch.num.messages": 1, "enable.idempotence": False, "acks": 1}
    writers = [
        (
            broker.producer(usual | {"compression.type": one.codec} | (single if one.single else {})),
            broker.topic(partitions=(partitions := one.partitions or feed.partitions)),
            partitions,
        )
        for one in layouts
    ]
    size = 0
    for number, (message, at) in enumerate(feed.messages(count), 1):
        size += len(message)
        for producer, topic, partitions in writers:
            producer.produce(topic, message, partition=number // 20 % partitions, timestamp=at)
            if number % 100_000 == 0 or number == count:
                producer.flush()
    return {layout: topic for layout, (_, topic, _) in zip(layouts, writers, strict=True)}, size
