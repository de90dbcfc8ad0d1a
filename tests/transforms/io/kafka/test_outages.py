"""A reader while its broker restarts, and while its partition's leader moves."""

from concurrent.futures import ThreadPoolExecutor

from kafka import TopicPartition

from .reading import at, input_of, live, new_group, send


def test_an_outage_is_not_idleness_and_loses_nothing(own_broker):
    topic, group = own_broker.topic(partitions=2), new_group()
    send(own_broker, topic, [-1, 1, 2], partition=[0, 0, 1])
    with live(own_broker, topic, lateness=0, consumer_group=group) as reading, ThreadPoolExecutor() as pool:
        reading.until_past(2.1)
        own_broker.control("stop")
        watermark = reading.linger(0.5).reader.watermark
        committed, restarted = pool.submit(reading.commit), pool.submit(own_broker.restart)
        reading.until(restarted.done, 180).until(committed.done)
        assert reading.reader.watermark == watermark and committed.result()
        send(own_broker, topic, [600], partition=0)
        reading.until_read(4)
        send(own_broker, topic, [59, 601], partition=1)
        assert reading.until_past(600).counts == {-60: 1, 0: 3, 600: 2}
    assert {
        mark.closed
        for mark in input_of(own_broker, topic, lateness=0, consumer_group=group).plan().starts.values()
    } == {at(0)}


def test_a_leader_that_moves_loses_and_doubles_nothing(own_broker, tmp_path):
    topic, sent = own_broker.topic(), []

    def moved():
        sent.append(str(len(sent) / 1000))
        send(own_broker, topic, [float(sent[-1])])
        return own_broker.admin.list_topics(topic, 30).topics[topic].partitions[0].replicas == [2]

    with own_broker.second(tmp_path) as second, live(own_broker, topic, lateness=10**9) as reading:
        moved()
        reading.until_read(1)
        with own_broker.cluster.admin() as admin:
            admin.alter_partition_reassignments({TopicPartition(topic, 0): [2]})
        reading.until(moved)
        moved()
        assert reading.until_read(len(sent)).linger(0.3).keys == sorted(sent)
        own_broker.admin.delete_topics([topic])[topic].result(30)
        second.control("stop")
