"""`freqsketch profile` against DuckDB, and its advice against the sketches that it names."""

import json
import re

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freqsketch.pipelines.sketch_flag import sketch_factory
from freqsketch.sketches.statistics import as_statistic

IDS = np.random.default_rng(0).zipf(1.25, 40_000) % 100_000
STATISTICS = ("distinct", "moment:3", "threshold:10", "entropy")
ASKED = [word for statistic in STATISTICS for word in ("--stat", statistic)]


@pytest.fixture
def events(tmp_path):
    pq.write_table(pa.table({"client": IDS, "bytes": IDS % 7}), tmp_path / "events.parquet")
    return tmp_path / "events.parquet"


def profile_of(run_cli, tmp_path, text, *options):
    (tmp_path / "small.csv").write_text("client,bytes\n" + text)
    return run_cli("profile", tmp_path / "small.csv", "--key", "client", "--value", "bytes", *options)


def test_the_tables_match_sql(run_cli, events):
    outcome = run_cli("profile", events, "--key", "client", "--value", "bytes", "--stat", "total", "--json")
    (found,) = outcome.records
    [(keys, first, squares, emulation, estimation, universal)] = duckdb.execute(
        """
        WITH totals AS (SELECT sum(bytes)::DOUBLE w FROM read_parquet(?) GROUP BY client HAVING w > 0),
        shares AS (
            SELECT w / sum(w) OVER () l1, w^2 / sum(w^2) OVER () l2, w^3 / sum(w^3) OVER () l3,
                row_number() OVER (ORDER BY w DESC) i
            FROM totals
        )
        SELECT count(*), max(l1), max(l2, 2), max(l3 / l1), sum(l3^2 / l1), max(1 / (i * l2)) FROM shares
        """,
        [str(events)],
    ).fetchall()
    assert (found["events"], found["keys"]) == (len(IDS), keys)
    assert found["top_shares"]["ppswor"][0] == pytest.approx(first)
    assert found["top_shares"]["lp"] == pytest.approx(squares)
    assert found["overheads"]["moment:3"]["ppswor"] == pytest.approx(
        {"emulation": emulation, "estimation": estimation}
    )
    assert found["overheads"]["any monotone"]["lp"]["emulation"] == pytest.approx(universal)
    assert outcome.err.endswith("read 40,000 = sketched 40,000 + rejected 0 + late 0\n")


def worst_error(kind, size, values):
    ratios = []
    for seed in range(100, 130):
        sketch = sketch_factory(kind, size=size, seed=seed)()
        if sketch.passes == 2:
            first = type(sketch)(size, seed, shard=0)
            first.update(IDS)
            sketch = first.second_pass()
        sketch.update(IDS)
        sample = sketch.compact().sample()
        ratios.append([sample.estimate(as_statistic(name)).value / values[name] for name in STATISTICS])
    return np.sqrt(np.square(np.array(ratios) - 1).mean(axis=0)).max()


def test_each_advised_sketch_reaches_the_target_and_a_far_smaller_one_does_not(run_cli, events):
    (found,) = run_cli("profile", events, "--key", "client", *ASKED, "--error", "10%", "--json").records
    assert list(found["sizing"]) == ["universal", "ppswor", "lp", "concave"]
    for kind, sizing in found["sizing"].items():
        assert worst_error(kind, sizing["size"], found["values"]) < 0.1, kind
        assert worst_error(kind, sizing["size"] // 8, found["values"]) > 0.1, kind


def test_the_advice_is_in_flags_that_run_takes(run_cli, events):
    asked = (events, "--key", "client", "--stat", "moment:2", "--stat", "top:20")
    text = run_cli("profile", *asked, "--error", "1%").out
    assert "Zipf α" in text
    assert "any monotone" in text
    flags = re.search(r"Use (--sketch universal --size \d+)\.", text)[1].split()
    moment, *top = run_cli("run", *asked, *flags).records
    counts = np.sort(np.bincount(IDS))[::-1]
    assert moment["value"] == pytest.approx(np.square(counts).sum(), rel=0.03)
    assert [record["value"] for record in top] == pytest.approx(counts[:20], rel=0.03)


def test_a_topic_is_read_to_its_end(run_cli, broker):
    topic = broker.topic(partitions=2)
    broker.produce(topic, [*(json.dumps({"client": key}).encode() for key in "aaaabbc" * 50), b"not JSON"])
    outcome = run_cli("profile", broker.url(topic), "--key", "client", "--stat", "moment:2", "--json")
    assert outcome.records[0]["values"] == {"moment:2": 200**2 + 100**2 + 50**2}
    assert outcome.err.endswith("read 351 = sketched 350 + rejected 1 + late 0\n")


def test_statistics_without_a_relative_error_are_explained(run_cli, tmp_path):
    asked = ("--stat", "moment:10", "--stat", "threshold:1e50", "--stat", "top:5", "--stat", "entropy")
    outcome = profile_of(run_cli, tmp_path, "a,1e40\nb,1e-40\nc,0\nd,n/a\n", *asked)
    assert "moment:10 overflows on this data" in outcome.out
    assert "threshold:1e+50 is 0 on this data" in outcome.out
    assert "--size 64. It holds all the keys" in outcome.out
    assert "sketched 3 + rejected 1" in outcome.err


@pytest.mark.parametrize(
    ("text", "options", "status", "message"),
    [
        ("a,0\n", (), 1, "nothing to profile"),
        ("a,1e308\nb,1e308\n", (), 2, "more than a 64-bit float"),
        ("a,1\n", ("--error", "5"), 2, "between 0 and 1"),
        ("a,1\n", ("--stat", "momnt:2"), 2, "did you mean 'moment'"),
    ],
)
def test_a_profile_that_cannot_be_made_says_why(run_cli, tmp_path, text, options, status, message):
    outcome = profile_of(run_cli, tmp_path, text, *options)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (status, "", 1)
    assert message in outcome.err
