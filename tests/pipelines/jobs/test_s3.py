"""Sources and destinations on S3, against moto's server on this machine."""

import gzip
import sys
from collections import Counter

import pytest
from moto.s3.responses import S3Response

from freqsketch.sketches.errors import ArgumentError
from tests.support.files import read
from tests.transforms.io.files.lakes.test_delta import ODD, compacted
from tests.transforms.io.files.test_containers import PAIRS, write_avro, write_parquet

pytestmark = pytest.mark.slow


def upload(s3, folder, prefix):
    for path in folder.rglob("*"):
        if path.is_file():
            s3.put_object(Bucket="lake", Key=f"{prefix}/{path.relative_to(folder)}", Body=path.read_bytes())


def test_each_format(s3, tmp_path):
    write_avro(tmp_path / "a")
    write_parquet(tmp_path / "b")
    rows = ("key,n\n" + "".join(f"{key},{n}\n" for key, n in PAIRS)).encode()
    (tmp_path / "c").write_bytes(rows)
    (tmp_path / "d.gz").write_bytes(gzip.compress(rows))
    (tmp_path / "_SUCCESS").write_text("?")
    upload(s3, tmp_path, "formats")
    assert read("s3://lake/formats", key="key", value="n", split_bytes=len(rows) // 2).pairs == PAIRS * 4
    assert read("s3://lake/formats/*.gz", key="key", value="n").pairs == PAIRS


def test_tables(s3, tmp_path):
    upload(s3, compacted(tmp_path, partition_by=["region"]), "db/visits")
    assert Counter(read("s3://lake/db/", key="region", value="n.bytes").keys) == {"eu": 18, ODD: 9}
    assert Counter(read("s3://lake/db/visits/region=eu/*.parquet", key="client").keys) == {
        "ann": 12,
        "bob": 6,
    }
    for name in ("metadata/v1.metadata.json", "data/a.parquet"):
        s3.put_object(Bucket="lake", Key=f"ice/{name}", Body=b"{}")
    for path in ("s3://lake/ice/data", "s3://lake"):
        with pytest.raises(ArgumentError, match="s3://lake/ice is an Iceberg table"):
            read(path, key="k")


def test_run_query_and_merge(s3, run_cli):
    for day, keys in (("30", "aab"), ("31", "ac")):
        s3.put_object(Bucket="lake", Key=f"logs/dt=2026-01-{day}/a.csv", Body="\n".join(f"k{keys}"))
    job = ("run", "s3://lake/logs/", "--key", "k", "--time", "dt", "--window", "1d", "--stat", "distinct")
    for _ in range(2):  # the second run replaces the first
        outcome = run_cli(*job, "--sketches", "s3://lake/days/", "--estimates", "s3://lake/out/days.csv")
        assert outcome.status == 0, outcome.err
    assert read("s3://lake/out/days.csv", key="statistic", value="value").values == [2, 2]
    assert run_cli("query", "s3://lake/days/", "--estimates", "s3://lake/out/days.parquet").status == 0
    assert read("s3://lake/out/days.parquet", key="statistic").keys
    merged = run_cli("merge", "s3://lake/days/", "--sketches", "s3://lake/all.avro")
    assert merged.status == 0, merged.err
    for place in ("s3://lake/days", "s3://lake/all.avro"):
        assert [r["value"] for r in run_cli("query", place, "--stat", "moment:2").records] == [11]
    assert not [one for one in s3.list_objects_v2(Bucket="lake")["Contents"] if one["Key"].endswith(".tmp")]


REQUESTS = {
    "copy": lambda request: "x-amz-copy-source" in request.headers,
    "start": lambda request: "uploads" in request.args,
    "part": lambda request: "partNumber" in request.args,
    "end": lambda request: request.method == "POST" and "uploadId" in request.args,
    "read": lambda request: request.method == "GET" and request.path.endswith(".avro"),
}


@pytest.mark.parametrize("failing", REQUESTS)
def test_a_failed_replacement_leaves_the_old_file(s3, run_cli, tmp_path, monkeypatch, failing):
    place, keys = f"s3://lake/failing-{failing}/", tmp_path / "keys.csv"
    job = ("run", keys, "--key", "k", "--source", "site", "--sketches", place)
    keys.write_text("k\na\nb\n")
    assert run_cli(*job).status == 0
    keys.write_text("k\na\nb\nc\n")
    respond = S3Response.key_response

    def unavailable(self, request, *arguments):
        if REQUESTS[failing](request):
            return 503, {}, "<Error><Code>SlowDown</Code><Message>Reduce your rate</Message></Error>"
        return respond(self, request, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(S3Response, "key_response", unavailable)
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        patch.setattr("apache_beam.utils.retry.Clock.sleep", lambda *_: None)
        outcome = run_cli(*job)
    assert outcome.status == 1 and "Reduce your rate" in outcome.err, outcome.err
    assert [one["value"] for one in run_cli("query", place, "--stat", "total").records] == [2]
    assert len(s3.list_objects_v2(Bucket="lake", Prefix=f"failing-{failing}/")["Contents"]) == 1


def test_mistakes(s3, run_cli, tmp_path, monkeypatch):
    (keys := tmp_path / "keys").write_text("a\n")
    for arguments, message in (
        (["s3://lake/none/"], "no file matches s3://lake/none/"),
        (["s3://absent/logs/"], "s3://absent/logs/"),
        (["s3a://lake/logs/"], "write s3://"),
        ([keys, "--sketches", "s3://absent/out/"], "s3://absent/out"),
    ):
        outcome = run_cli("run", *arguments)
        assert outcome.status and message in outcome.err and outcome.err.count("\n") == 1
    monkeypatch.setitem(sys.modules, "boto3", None)
    for arguments in (
        ["run", "s3://lake/a"],
        ["query", "s3://lake/a"],
        ["run", keys, "--sketches", "s3://lake/a/"],
    ):
        assert (
            "s3:// needs boto3; in freqsketch's folder, run: pip install '.[aws]'" in run_cli(*arguments).err
        )
