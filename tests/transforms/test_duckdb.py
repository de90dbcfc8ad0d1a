import io

import duckdb
import pytest

from freqsketch.sketches import ArgumentError, from_bytes
from freqsketch.transforms import open_store, register_duckdb_functions
from freqsketch.transforms.io.storage.record import from_row, read_rows
from tests.support.stored import minutes, part, write


@pytest.fixture
def database():
    register_duckdb_functions(connection := duckdb.connect())
    connection.execute(
        "CREATE TABLE events AS SELECT n % 3 AS shop, n % 7 AS day, nullif(n * n % 101, 4) AS client, "
        "(n % 5)::DECIMAL(3, 1) AS spent FROM range(5000) t(n)"
    )
    return connection


@pytest.mark.parametrize("key", ["client", "client::VARCHAR", "(client, day)", "{a: client, b: day}"])
def test_built_and_merged_sketches_equal_sql(database, key):
    days = f"SELECT shop, sketch_build(list({key}), list(spent)) AS sketch FROM events GROUP BY shop, day"
    found = (
        f"SELECT shop, unnest(sketch_estimate(sketch_merge(sketch), 'moment:2')) FROM ({days}) GROUP BY shop"
    )
    totals = f"SELECT shop, sum(spent) AS w FROM events WHERE client IS NOT NULL GROUP BY shop, {key}"
    truth = database.sql(f"SELECT shop, sum(w * w)::DOUBLE FROM ({totals}) GROUP BY shop").fetchall()
    assert set(database.sql(found).fetchall()) == {(shop, w, w, w, True) for shop, w in truth}


def test_lists_nulls_and_records(database):
    def one(query):
        return database.sql(f"SELECT {query}").fetchall()[0][0]

    sketch = "sketch_build(['a', 'b', 'a'])"
    assert [(row["key"], row["value"]) for row in one(f"sketch_top({sketch}, 5)")] == [("a", 2), ("b", 1)]
    assert [row["key"] for row in one(f"sketch_over({sketch}, 2)")] == ["a"]
    assert one("sketch_estimate(sketch_merge(NULL::BLOB), 'total')") is one("sketch_build(NULL)") is None
    times = "TIMESTAMPTZ '2026-01-31 01:00:00+01', TIMESTAMP '2026-01-31 00:01:00'"
    message = one(f"sketch_record({sketch}, 4, 'web', {times}, NULL)")["value"]
    [record] = map(from_row, read_rows(io.BytesIO(message), len(message)))
    assert (record.window, record.sketch.events, record.rejected) == (minutes(0), 3, 1)
    with pytest.raises(duckdb.Error, match="unknown statistic 'distnct'"):
        one(f"sketch_estimate({sketch}, 'distnct')")


def test_a_second_call_replaces_the_first_and_a_list_says_what_it_lacks(database):
    register_duckdb_functions(database, size=8, seed=3)
    stored, listed = database.sql(
        "SELECT sketch_build(list(client)) AS s, sketch_over(s, 1) FROM events"
    ).fetchall()[0]
    assert (from_bytes(stored).size, from_bytes(stored).seed) == (8, 3)
    assert listed[-1]["key"] is None and listed[-1]["upper"] > 0
    with pytest.raises(ArgumentError, match="`prefix`"):
        register_duckdb_functions(database, prefix="x; DROP TABLE events")


def test_stored_sketches_join_a_table(database, tmp_path):
    place = write(
        tmp_path / "s", [part(0, keys, group=str(shop)) for shop, keys in enumerate(["ab", "bc", "x"])]
    )
    database.register("stored", open_store(place).table())
    query = """SELECT chain, sketch_estimate(sketch_merge(sketch), 'distinct').value FROM stored
        JOIN (VALUES ('0', 'big'), ('1', 'big'), ('2', 'small')) shops("group", chain) USING ("group")
        GROUP BY 1"""
    assert dict(database.sql(query).fetchall()) == {"big": 3, "small": 1}
