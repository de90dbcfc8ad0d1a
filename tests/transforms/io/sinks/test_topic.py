import contextlib
import json
import threading
import uuid

import pytest
from confluent_kafka.admin import ConfigResource

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.sinks import topic as topic_module
from freqsketch.transforms.io.sinks.destination import Destination
from freqsketch.transforms.model.errors import SinkError
from freqsketch.transforms.store.rollup import read_sketches
from tests.support.broker import LocalBroker, require_java
from tests.support.stored import estimates, part, write


def test_a_missing_topic_is_created_compacted(broker):
    name = f"new-{uuid.uuid4().hex}"
    with contextlib.closing(Destination.parse(broker.url(name)).writer("sketches")) as writer:
        writer.write_elements([part(0, "ab")])
    (settings,) = broker.admin.describe_configs([ConfigResource("topic", name)]).values()
    assert settings.result(30)["cleanup.policy"].value == "compact"
    assert [record.sketch.events for record in read_sketches(broker.url(name))] == [2]


def test_compaction_would_leave_exactly_the_final_records(broker):
    name, statistics = broker.topic(partitions=3), ["total", "top:2"]
    final = estimates(0, "abccdd", statistics, group="eu")
    for records in (estimates(0, "ab", statistics, group="eu", final=False), final):
        write(broker.url(name), [records], "estimates", source="a", live=True)
    messages = broker.messages(name)
    assert len(messages) == 6
    assert sorted(map(json.loads, dict(messages).values()), key=str) == sorted(final, key=str)


@pytest.mark.parametrize(("content", "make"), [("sketches", part), ("estimates", estimates)])
def test_after_a_restart_an_interim_result_does_not_overwrite_a_final_one(broker, content, make):
    name = broker.topic()
    # Windows long past, as the search goes by when messages were written.
    write(broker.url(name), [make(-600_000, "abc")], content, live=True)
    before = broker.messages(name)
    write(
        broker.url(name),
        [make(-600_000, "a", final=False), make(-599_999, "a", final=False)],
        content,
        live=True,
    )
    after = broker.messages(name)
    assert len(after) == 2 * len(before) == len(dict(after))


def test_a_retry_sends_nothing(broker):
    name = broker.topic()
    with contextlib.closing(Destination.parse(broker.url(name)).writer("sketches", live=True)) as writer:
        for _ in range(2):
            writer.write_elements([part(0, "a"), part(1, "a", final=False)])
    assert len(broker.messages(name)) == 2


@pytest.mark.parametrize("limit_is_known", [True, False])
def test_a_sketch_over_the_limit_is_shrunk_with_a_warning(broker, caplog, monkeypatch, limit_is_known):
    if not limit_is_known:
        monkeypatch.setattr(topic_module, "message_limit", lambda *_: 1_000_000)
    name = broker.topic(config={"max.message.bytes": 20_000})
    keys = [uuid.uuid5(uuid.NAMESPACE_URL, str(number)).hex for number in range(3000)]
    write(broker.url(name), [part(0, keys, size=4096), part(1, "a", size=4096)])
    large, small = (record.sketch for record in read_sketches(broker.url(name)))
    distinct = large.sample().estimate("distinct")
    assert large.events == 3000 and distinct.lower < 3000 <= distinct.upper and 200 < large.size < 1500
    assert small.size == 4096 and caplog.text.count("shrunk") == 1


def test_a_message_that_cannot_fit_is_an_error(broker):
    name = broker.topic(config={"max.message.bytes": 300})
    with pytest.raises(SinkError, match=r"max\.message\.bytes"):
        write(broker.url(name), [part(0, "abc")])


def test_a_write_that_the_broker_refuses_is_an_error(broker):
    with pytest.raises(SinkError, match="cannot write sketches to kafka://"):
        name = broker.topic(
            config={"message.timestamp.before.max.ms": 0, "message.timestamp.after.max.ms": 0}
        )
        write(broker.url(name), [part(0, "abc")])


def test_reading_honours_rewrites_and_tombstones_and_passes_over_foreign_messages(broker, caplog):
    name = broker.topic()
    broker.produce(name, ["hello"])
    with pytest.raises(ArgumentError, match="none of the 1 messages"):
        next(read_sketches(broker.url(name)))
    write(broker.url(name), [part(0, "abc"), part(1, "a")])
    write(broker.url(name), [part(0, "ab")])
    broker.produce(name, [None], keys=[broker.messages(name)[2][0]])
    assert [record.sketch.events for record in read_sketches(broker.url(name))] == [2]
    assert "not sketches; left out: 1" in caplog.text
    with pytest.raises(ArgumentError, match=f"did you mean '{name}'"):
        next(read_sketches(broker.url(name + "s")))


def test_a_write_waits_for_a_broker_that_restarts(tmp_path):
    require_java()
    with LocalBroker(tmp_path) as own:
        url = own.url(own.topic())
        with contextlib.closing(Destination.parse(url).writer("sketches", live=True)) as writer:
            writer.write_elements([part(0, "a")])
            own.control("kill")
            restart = threading.Thread(target=own.control, args=["restart"])
            restart.start()
            try:
                writer.write_elements([part(1, "ab"), part(2, "abc", final=False)])
            finally:
                restart.join()
        assert [record.sketch.events for record in read_sketches(url)] == [1, 2, 3]
        assert len(own.messages(url.rpartition("/")[2])) == 3
