"""Cases that reach from a topic to what the command line writes."""

import json

from .reading import new_group, send

FLAGS = ("--key", "key", "--window", "1m", "--until-end", "--lateness", "5s", "--stat", "total")


def totals(outcome):
    return [(record["value"], record["final"]) for record in outcome.records]


def test_a_late_and_a_bad_record_reach_the_rejects(broker, run_cli, tmp_path):
    topic = broker.topic()
    send(broker, topic, [10, 64, 20, 65, 30])
    broker.produce(topic, ["{oops"])
    ran = run_cli("run", broker.url(topic), *FLAGS, "--rejects", tmp_path / "rejects.jsonl")
    assert totals(ran) == [(2, True), (2, False)]
    assert "read 6 = sketched 4 + rejected 1 + late 1" in ran.err
    late, bad = map(json.loads, (tmp_path / "rejects.jsonl").read_text().splitlines())
    assert {topic, 0, 4} <= set(late.values()) and "window had closed" in late["reason"]
    assert {topic, 0, 5} <= set(bad.values()) and "JSON" in bad["reason"]


def test_a_rerun_counts_once_and_another_cluster_adds(broker, own_broker, run_cli):
    topic, sketches = own_broker.topic(broker.topic()), broker.url(broker.topic())
    for cluster in (broker, own_broker):
        send(cluster, topic, [1, 2, 70])
    for cluster, total in ((broker, 3), (broker, 3), (own_broker, 6)):
        assert run_cli("run", cluster.url(topic), *FLAGS, "--sketches", sketches).status == 0
        assert totals(run_cli("query", sketches, "--stat", "total")) == [(total, False)]


def test_an_interim_sketch_serves_until_the_next_run_supersedes_it(broker, run_cli, tmp_path):
    topic, group = broker.topic(), new_group()
    for seconds, expected in (([1, 2], [(2, False)]), ([3, 70], [(3, True), (1, False)])):
        send(broker, topic, seconds)
        ran = run_cli("run", broker.url(topic), *FLAGS, "--consumer-group", group, "--sketches", tmp_path)
        assert (
            totals(ran) == totals(run_cli("query", tmp_path, "--window", "1m", "--stat", "total")) == expected
        )
