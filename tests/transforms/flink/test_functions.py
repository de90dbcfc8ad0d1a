"""The functions in Flink's embedded cluster, against plain Python. A job is slow to start, so they share."""

import io
import math
import pickle
import pickletools
import sys
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from pyflink.common import Configuration, Row
from pyflink.table import EnvironmentSettings, TableEnvironment

from freqsketch.sketches import ArgumentError, FormatError, MergeError, UniversalSketch, from_bytes
from freqsketch.transforms import register_flink_functions
from freqsketch.transforms.flink import state
from freqsketch.transforms.flink.functions import Build, Merge, estimate, record, top
from freqsketch.transforms.io.storage.record import read_rows
from tests.support.beam import frequencies
from tests.support.flink import QUICK_JVM, SCRIPT
from tests.support.installation import output_of

START = 1_769_850_000
build = Build(UniversalSketch).eval


def merged(sketches):
    merge = Merge()
    held = merge.create_accumulator()
    for stored in sketches:
        merge.accumulate(held, stored)
    return merge.get_value(held)


@pytest.fixture(scope="module")
def tables():
    hosts = (
        "rest.address",
        "rest.bind-address",
        "jobmanager.bind-host",
        "taskmanager.bind-host",
        "taskmanager.host",
    )
    settings = dict.fromkeys(hosts, "127.0.0.1") | {
        "parallelism.default": "1",
        "python.executable": sys.executable,
        "table.local-time-zone": "Asia/Kolkata",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JVM_ARGS", f"{QUICK_JVM} -Xmx600m {output_of(SCRIPT, 'options')}")
        patch.setenv("_python_worker_execution_mode", "process")  # the default listens on every interface
        configuration = Configuration()
        for name, value in settings.items():
            configuration.set_string(name, value)
        environment = EnvironmentSettings.new_instance().with_configuration(configuration).build()
        tables = TableEnvironment.create(environment)
    register_flink_functions(tables, size=500, seed=7)
    return tables


def test_sliding_windows_of_rows_with_nulls_in_a_zone_that_is_not_utc(tables, tmp_path):
    large = 2**53 + 1  # not a float
    events = [(second, large + second % 3, "eu", second % 7) for second in range(90)]
    bad = [(31, "", "eu", 1), (32, 1, "eu", ""), (33, 1, "eu", -1)]
    lines = (
        ",".join(map(str, (START + second, *rest)))
        for second, *rest in sorted(events + bad, key=lambda e: e[0])
    )
    (tmp_path / "events.csv").write_text("\n".join(lines))
    tables.execute_sql(f"""
        CREATE TABLE events (s BIGINT, id BIGINT, site STRING, v DECIMAL(9, 2), t AS TO_TIMESTAMP_LTZ(s, 0),
            WATERMARK FOR t AS t - INTERVAL '1' SECOND)
        WITH ('connector' = 'filesystem', 'path' = '{tmp_path}/events.csv', 'format' = 'csv',
            'csv.null-literal' = '')""")
    tables.execute_sql("""
        CREATE VIEW batches AS
        SELECT window_time AS t, COUNT(*) AS n, sketch_build(ARRAY_AGG(id), ARRAY_AGG(v)) AS sums,
            sketch_build(ARRAY_AGG(ROW(site, id))) AS counts
        FROM TUMBLE(TABLE events, DESCRIPTOR(t), INTERVAL '2' SECOND)
        GROUP BY window_start, window_end, window_time""")
    hop = "(t, INTERVAL '30' SECOND, INTERVAL '60' SECOND)"
    result = tables.execute_sql(f"""
        SELECT sketch_record(sums, n, 'events', first_time, last_time, NULL), sketch_top(counts, 9),
            sketch_estimate(sums, 'total'), sketch_over(counts, CAST(1 AS DOUBLE))
        FROM (
            SELECT HOP_START{hop} AS first_time, HOP_END{hop} AS last_time, SUM(n) AS n,
                sketch_merge(sums) AS sums, sketch_merge(counts) AS counts
            FROM batches GROUP BY HOP{hop}
        )""")
    with result.collect() as rows:
        found = list(rows)
    assert len(found) == 4
    for first, ((_, message), heaviest, total, over) in zip(range(-30, 90, 30), found, strict=True):
        assert over[:9] == heaviest
        sums, counts = Counter(), Counter()
        for second, key, _, value in events:
            if first <= second < first + 60:
                sums[str(key)] += value
                counts[f"eu|{key}"] += 1
        has_bad = first in (0, 30)
        [row] = read_rows(io.BytesIO(message), len(message))
        assert (row["window_start"], row["window_end"]) == (
            (START + first) * 10**6,
            (START + first + 60) * 10**6,
        )
        assert (row["group"], row["sources"], row["rejected"]) == (None, ["events"], 3 * has_bad)
        sketch = from_bytes(row["sketch"])
        assert (frequencies(sketch), sketch.size, sketch.seed) == (sums, 500, 7)
        assert {one[0]: one[1] for one in heaviest} == counts | ({"eu|1": 2} if has_bad else {})
        assert tuple(total) == (sums.total(), sums.total(), sums.total(), True)


def test_a_wrong_type_is_refused_when_the_query_is_planned(tables):
    with pytest.raises(Exception, match="Invalid input arguments"):
        tables.sql_query("SELECT sketch_estimate(1, 'distinct')")
    with pytest.raises(ArgumentError, match="`size` must be"):
        register_flink_functions(tables, size=0, prefix="other_")


def test_state_on_the_heap_is_refused(tables):
    config = tables.get_config()
    assert config.get("state.backend.type", "") == "rocksdb"
    config.set("state.backend.type", "hashmap")
    try:
        with pytest.raises(ArgumentError, match="is hashmap, and must be rocksdb"):
            register_flink_functions(tables, prefix="other_")
    finally:
        config.set("state.backend.type", "rocksdb")


@pytest.mark.parametrize("copies", [1, 100])
@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ([["a", None, "a", "", "x" * 8193]], {"a": 2, "": 1}),
        ([[None, 7, 7, 8], [1, 2, None, Decimal("0.5")]], {"7": 2, "8": 0.5}),
        ([list("abcdef"), [-1, math.nan, math.inf, 1e308, None, 3]], {"f": 3}),
        ([[None, math.nan, 0.5, math.inf, 7.0], [1, 2, 3, 4, 5]], {"0.5": 3, "7": 5}),
        ([[Row("eu", 7), Row("eu", None), None], [1, 2, 3]], {"eu|7": 1}),
        ([[bytearray(b"a"), None]], {"a": 1}),
        ([[True, False, True]], {"true": 2, "false": 1}),
        ([[None, None], [None, 1]], {}),
    ],
)
def test_rows_with_a_null_or_bad_key_or_value_are_left_out(arrays, expected, copies):
    sketch = from_bytes(build(*(array * copies for array in arrays)))
    assert frequencies(sketch) == {key: total * copies for key, total in expected.items()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a", 1], "built from ARRAY_AGG"),
        ([["a", "b"], [1]], "2 keys and 1 values"),
        ([["a"], ["1"]], "values must be numbers, not str"),
        ([["a"], [True]], "values must be numbers, not bool"),
        ([[None, datetime.now()]], "not datetime: use CAST"),
        ([[["a"]]], "not list"),
    ],
)
def test_a_mistake_in_the_query_is_an_error(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        build(*arguments)


def test_null_gives_null_and_is_not_merged():
    stored = build(["a"])
    assert [build(None), build(["a"], None), estimate(None, "total"), top(None, 1), merged([None])] == [
        None
    ] * 5
    assert merged([None, stored, None]) == stored


def test_what_cannot_be_merged_or_recorded_is_an_error():
    stored, start = build(["a", "b"]), datetime(2026, 1, 1, tzinfo=UTC)
    end = start + timedelta(minutes=1)
    with pytest.raises(FormatError, match="cut short"):
        Merge().accumulate(state.empty(), stored[:-1])
    with pytest.raises(MergeError, match="seed differs"):
        merged([stored, UniversalSketch(seed=1).to_bytes()])
    for call, message in [
        (lambda: Merge().retract(state.empty(), stored), "nothing can be taken out"),
        (lambda: estimate(stored, "top:3"), "list of keys"),
        (lambda: record(stored, 1, "s", start, end, None), "has 2 events, and is said to be of 1 rows"),
        (lambda: record(stored, 2, "s", end, start, None), "must end after it starts"),
        (lambda: record(stored, 2, "s", None, end, None), "only the group may be NULL"),
        (lambda: record(stored, 2, "", start, end, None), "`source` must be a name"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            call()


def test_state_is_bounded_and_names_no_class_however_long_the_window(monkeypatch):
    monkeypatch.setattr(state, "FAN_IN", 3)  # so that the last tier fills many times
    keys = np.random.default_rng(0).zipf(1.2, (400, 500))
    small, merge = Build(lambda: UniversalSketch(256)), Merge()
    held, longest = merge.create_accumulator(), 0
    for batch in keys:
        merge.accumulate(held, bytearray(small.eval(batch.tolist())))
        held = pickle.loads(written := pickle.dumps(held))
        longest = max(longest, sum(map(len, held)))
    assert longest == state.TIERS * 2
    assert not [code.name for code, *_ in pickletools.genops(written) if "GLOBAL" in code.name]
    whole = merge.get_value(held)
    _, counts = np.unique(keys, return_counts=True)
    assert from_bytes(whole).events == keys.size
    for statistic, true in (("distinct", len(counts)), ("moment:2", (counts**2).sum())):
        _, lower, upper, exact = estimate(whole, statistic)
        assert true / 2 < lower <= true <= upper < true * 2 and not exact


def test_the_state_of_this_release_is_restored():
    """Savepoints hold this layout, around stored sketches, which have fixtures of their own."""
    saved = [[build(["a"]), build(["b"])], [], [build(["a", "a"])], []]
    Merge().accumulate(saved, build(["b"]))
    assert frequencies(from_bytes(Merge().get_value(saved))) == {"a": 3, "b": 2}
