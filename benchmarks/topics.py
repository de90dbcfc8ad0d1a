"""Topics as ordinary producers write them: each shape of message under each codec and layout."""

import json
import sys
import tempfile
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from tests.support.broker import LocalBroker

from .feeds import FEEDS, Layout, fill
from .harness import Options, Table, in_own_process, race
from .kafka_bare import count_messages
from .messages import Topic, loop, ours

_COUNTS = {
    "wide": (2_000_000, 1_000_000),
    "escaped": (1_000_000, 300_000),
    "deep": (1_000_000, 300_000),
    "small": (4_000_000, 300_000),
}
"""The messages in batches, and those that are sent one by one, which a broker is slow to store."""
_LAYOUTS = [*map(Layout, ("lz4", "zstd", "none", "snappy", "gzip")), Layout("lz4", 200), Layout("none", 200)]
_SINGLE = [Layout("none", single=True)]
_JOBS = {
    "2,000 groups": ["--by", "site"],
    "`--window 10m --slide 1m`": ["--window", "10m", "--slide", "1m"],
}


def run(options: Options) -> list[Table]:
    rounds, shrink = (1, 100) if options.quick else (3, 1)
    speeds = Table(
        "Topics",
        ("Shape", "Bytes", "Topic", "M messages/s", "× loop", "Share of bare fetch"),
        method=f"`run --until-end --lateness 5s`, after start-up: the best wall time of {rounds} in turns "
        "with bare fetch, and one run of the loop, whose exact answer ours is checked against.",
    )
    jobs = Table("Jobs on wide messages, lz4", ("Job", "M messages/s", "× the plain job"))
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:

        def topics(shape: str, count: int, layouts: list[Layout]) -> list[Topic]:
            names, size = fill(broker, FEEDS[shape], count // shrink, layouts)
            usual = Topic(shape, "", broker.bootstrap, "", count // shrink, size, rounds)
            return [
                replace(usual, codec=str(one), name=names[one], partitions=one.partitions) for one in layouts
            ]

        for shape, (count, singles) in _COUNTS.items():
            if options.shapes and shape not in options.shapes:
                continue
            for some in (partial(topics, shape, count, _LAYOUTS), partial(topics, shape, singles, _SINGLE)):
                for topic, seconds in zip(made := some(), _measure(made, {}), strict=True):
                    labels, own = (shape, round(topic.size / topic.messages), topic.codec), seconds["ours"]
                    peers = seconds["exact"] / own, seconds["bare"] / own
                    speeds.rows.append((*labels, topic.messages / 1e6 / own, *peers))
                    print(*speeds.rows[-1], file=sys.stderr)
                for future in broker.admin.delete_topics([topic.name for topic in made]).values():
                    future.result()
        if not options.shapes or "tenants" in options.shapes:
            (topic,) = topics("tenants", 3_000_000, [Layout("lz4")])
            (seconds,) = _measure([topic], _JOBS)
            for job in _JOBS:
                jobs.rows.append((job, topic.messages / 1e6 / seconds[job], seconds["ours"] / seconds[job]))
    return [speeds, jobs]


def _measure(topics: list[Topic], jobs: dict[str, list[str]]) -> list[dict[str, float]]:
    return in_own_process(__name__, {"topics": list(map(asdict, topics)), "jobs": jobs})["seconds"]


def _seconds(topic: Topic, jobs: dict[str, list[str]]) -> dict[str, float]:
    readers = {job: partial(ours, topic, flags) for job, flags in ({"ours": []} | jobs).items()}
    if jobs:
        return race(readers, topic.rounds)
    bare = partial(count_messages, topic.bootstrap, topic.name, topic.partition_count)
    return race(readers | {"bare": bare, "exact": partial(loop, topic)}, topic.rounds, once=["exact"])


if __name__ == "__main__":
    work = json.loads(sys.argv[1])
    given = [Topic(**topic) for topic in work["topics"]]
    ours(given[0], [])  # imports, and loads the kernels
    print(json.dumps({"seconds": [_seconds(topic, work["jobs"]) for topic in given]}))
