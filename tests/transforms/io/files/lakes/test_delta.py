"""Delta tables that their makers' library writes, against what it reads from them."""

import json
import shutil
import struct
import sys
from collections import Counter
from contextlib import closing
from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.model.errors import SourceError
from tests.support.files import read

ODD = "a b/%41:é+"
_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def visits(region="eu"):
    clients = ["ann"] * 6 + ["bob"] * 3 + ["cy"]
    return pa.table({"client": clients, "n": [{"bytes": 2}] * 10, "region": [region] * 10})


def compacted(path, **options):
    """Thirty rows in three appends, compacted, and then without cy's three."""
    for region in ("eu", "eu", ODD):
        write_deltalake(path, visits(region), mode="append", **options)
    DeltaTable(path).optimize.compact()
    DeltaTable(path).delete("client = 'cy'")
    return path


def commit(path, *actions):
    log = path / "_delta_log"
    version = len(list(log.glob("*.json")))
    (log / f"{version:020}.json").write_text("".join(json.dumps(action) + "\n" for action in actions))


def actions_of(path, kind):
    lines = (line for log in sorted(path.glob("_delta_log/*.json")) for line in log.read_text().splitlines())
    return [action[kind] for action in map(json.loads, lines) if kind in action]


def by_the_library(path, columns):
    found = QueryBuilder().register("t", DeltaTable(path)).execute(f"select {columns} from t").read_all()
    return sorted(tuple(row.values()) for row in pa.table(found).to_pylist())


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a lake")
    compacted(folder / "env=prod" / "visits", partition_by=["region"])
    return folder


@pytest.mark.parametrize(
    ("name", "ann", "bob"),
    [
        ("", 18, 9),
        ("env=prod/visits", 18, 9),
        ("env=prod/*", 18, 9),
        ("env=prod/visits/*", 18, 9),
        ("**/*.parquet", 18, 9),
        ("env=prod/visits/region=eu/", 12, 6),
        ("env=prod/visits/region=eu/part-*", 12, 6),
    ],
)
def test_only_live_files_count_however_they_are_named(lake, name, ann, bob):
    assert Counter(read(f"{lake}/{name}", key="client").keys) == {"ann": ann, "bob": bob}


def test_files_that_a_shell_has_listed(lake, caplog, monkeypatch):
    files = sorted(lake.rglob("part-*.parquet"))
    assert Counter(read(*files, key="client").keys) == {"ann": 18, "bob": 9}
    assert f"{len(files) - 2} of the files named do not count" in caplog.text
    dead = next(file for file in files if pq.read_metadata(file).num_rows == 20)
    assert len(read(dead, key="client").keys) == 20
    assert "is read as it is" in caplog.text
    monkeypatch.chdir(dead.parent)
    assert Counter(read(".", key="region").keys) == {"eu": 18}


def test_partitions_of_the_table_and_above_it(lake):
    assert Counter(read(lake, key="Region", value="n.bytes").pairs) == {("eu", 2): 18, (ODD, 2): 9}
    assert Counter(read(lake, key="env", where="region <> 'eu'").keys) == {"prod": 9}
    with pytest.raises(ArgumentError, match=r"Delta table .* has no column 'clint'.* did you mean 'client'"):
        read(lake, key="clint")
    for setting in ("columns", "records"):
        with pytest.raises(ArgumentError, match=f"`{setting}`"):
            read(lake, key="client", **{setting: "client"})


def test_the_log_itself_is_plain_json(lake):
    log = lake / "env=prod/visits/_delta_log"
    for path in (log, log / "*.json"):
        assert Counter(read(path, key="commitInfo.operation", allow_rejects=True).keys)["WRITE"] == 3


def test_typed_null_and_hidden_partitions(tmp_path):
    noon = datetime(2026, 1, 31, 12, tzinfo=UTC)
    table = pa.table({"k": ["a", "b"], "_day": [date(2026, 1, 31), None], "at": [noon] * 2, "n": [7, 8]})
    write_deltalake(tmp_path, table, partition_by=["_day", "at", "n"])
    result = read(tmp_path, key="_day", value="n", time="at", timezone="Asia/Tokyo")
    assert (result.pairs, result.times) == ([("2026-01-31", 7)], [noon.timestamp() * 10**6])
    assert [reject.reason for reject in result.rejects] == ["the `key` field '_day' is null"]


def test_a_column_that_was_added_is_null_in_older_files(tmp_path):
    write_deltalake(tmp_path, pa.table({"s": [{"a": 1}]}))
    write_deltalake(
        tmp_path, pa.table({"s": [{"a": 2, "b": "x"}], "c": ["y"]}), mode="append", schema_mode="merge"
    )
    found = read(tmp_path, key="k", value="s.a", let={"k": "coalesce(s.b, '?') || coalesce(c, '?')"})
    assert sorted(found.pairs) == [("??", 1), ("xy", 2)]


def test_mapped_columns_after_a_swap_of_names(tmp_path):
    table = visits().append_column("other", pa.array(["x"] * 10))
    write_deltalake(
        tmp_path, table, partition_by=["region"], configuration={"delta.columnMapping.mode": "name"}
    )
    (metadata,) = actions_of(tmp_path, "metaData")
    renamed = metadata["schemaString"].replace('"client"', '"was"').replace('"other"', '"client"')
    commit(tmp_path, {"metaData": metadata | {"schemaString": renamed}})
    found = read(tmp_path, key="k", value="n.bytes", let={"k": "was || client || region"})
    assert sorted(found.pairs) == by_the_library(tmp_path, "was || client || region, n.bytes")
    assert Counter(found.keys) == {"annxeu": 6, "bobxeu": 3, "cyxeu": 1}


def inline_vector(rows):
    """A RoaringBitmapArray of one array container, in Z85."""
    bitmap = struct.pack(f"<IIHHI{len(rows)}H", 12346, 1, 0, len(rows) - 1, 16, *rows)
    data = struct.pack("<IQI", 1681511377, 1, 0) + bitmap
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    text = "".join(_Z85[word // 85**place % 85] for (word,) in words for place in range(4, -1, -1))
    return {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(data), "cardinality": len(rows)}


def test_deletion_vectors_across_splits(tmp_path):
    path = tmp_path / "a table"
    table = pa.table({"id": range(3000), "region": [ODD] * 3000})
    write_deltalake(
        path, table, partition_by=["region"], configuration={"delta.enableDeletionVectors": "true"}
    )
    (add,), (file,) = actions_of(path, "add"), path.rglob("part-*")
    pq.write_table(table.select(["id"]), file, row_group_size=333)
    deleted = [0, 7, 8, 332, 333, 334, *range(990, 1400), 2500]
    new = add | {"size": file.stat().st_size, "deletionVector": inline_vector(deleted)}
    commit(path, {"remove": {"path": add["path"], "dataChange": True}}, {"add": new})
    found = read(path, key="id", split_bytes=4000)
    assert found.splits > 5
    assert [(int(key),) for key in found.keys] == by_the_library(path, "id")
    assert len(found.keys) == len(read(file, key="region").keys) == 3000 - len(deleted)


def test_a_shallow_clone_and_a_lost_file(tmp_path):
    write_deltalake(original := tmp_path / "original", visits())
    (clone := tmp_path / "clones" / "one").joinpath("_delta_log").mkdir(parents=True)
    (add,), (file,) = actions_of(original, "add"), original.glob("part-*")
    start = ({kind: actions_of(original, kind)[0]} for kind in ("protocol", "metaData"))
    commit(clone, *start, {"add": add | {"path": file.as_uri()}})
    assert len(read(tmp_path / "clones", key="client").keys) == 10
    file.unlink()
    with pytest.raises(SourceError, match=f"cannot read .*{file.name}"):
        read(original, key="client")


def test_a_table_without_rows(tmp_path, run_cli):
    write_deltalake(tmp_path, visits())
    DeltaTable(tmp_path).delete()
    outcome = run_cli("run", tmp_path, "--key", "client")
    assert outcome.status == 0
    assert "read 0 = " in outcome.err


def test_what_is_not_read_is_named(tmp_path, monkeypatch):
    write_deltalake(tmp_path / "id", visits(), configuration={"delta.columnMapping.mode": "id"})
    with pytest.raises(ArgumentError, match="column mapping by id"):
        read(tmp_path / "id", key="client")
    write_deltalake(new := tmp_path / "new", visits())
    features = dict.fromkeys(("readerFeatures", "writerFeatures"), ("typeWidening",))
    commit(new, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(ArgumentError, match=r"(?i)typeWidening"):
        read(new, key="client")
    (new / "_delta_log" / f"{1:020}.json").write_text('{"add": {"pa')
    with pytest.raises(ArgumentError, match="cannot read the Delta table"):
        read(new, key="client")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ArgumentError, match=r"is a Delta table.* pip install '\.\[delta\]'"):
        read(new, key="client")


@pytest.mark.parametrize("where", [None, "n.bytes > 0"])
def test_a_table_keeps_its_source_name_through_writes_and_a_new_table_gets_another(tmp_path, where):
    def name():
        with closing(FileInput((str(tmp_path / "t"),), Fields(("client",), where=where)).plan()) as plan:
            return plan.sources[None]

    write_deltalake(tmp_path / "t", visits())
    first = name()
    DeltaTable(tmp_path / "t").delete("client = 'ann'")
    assert name() == first
    shutil.rmtree(tmp_path / "t")
    write_deltalake(tmp_path / "t", visits())
    assert name() != first


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_partitions_local_time_is_in_the_given_zone(tmp_path, checkpoint):
    nine = datetime(2026, 1, 31, 9, tzinfo=UTC)
    write_deltalake(tmp_path, pa.table({"client": ["ann"], "hour": [nine]}), partition_by=["hour"])
    (own,) = actions_of(tmp_path, "add")
    for name, text in (("a%20b", "2026-01-31 04:00:00"), ("c", "2026-01-31T09:00:00.000000Z")):
        shutil.copy(next(tmp_path.glob("hour=*/*")), tmp_path / f"{name.replace('%20', ' ')}.parquet")
        commit(tmp_path, {"add": own | {"path": f"{name}.parquet", "partitionValues": {"hour": text}}})
    if checkpoint:
        DeltaTable(tmp_path).create_checkpoint()
        for log in tmp_path.glob("_delta_log/*.json"):
            log.unlink()

    def hours(**zone):
        keys = read(tmp_path, key="hour", **zone).keys
        return sorted(datetime.fromisoformat(key).astimezone(UTC).hour for key in keys)

    assert hours(timezone="America/New_York") == [9, 9, 9]
    assert hours() == [4, 9, 9]
