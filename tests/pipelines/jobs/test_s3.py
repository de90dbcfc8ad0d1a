"""Sources and destinations on S3, against moto's server on this machine."""

import contextlib
import gzip
import sys
from collections import Counter

import pytest
from moto.s3.responses import S3Response

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.filesystem import read_whole, write_whole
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
    "put": lambda request: request.method == "PUT",
    "head": lambda request: request.method == "HEAD" and request.path.endswith(".avro"),
    "read": lambda request: request.method == "GET" and request.path.endswith(".avro"),
}


@contextlib.contextmanager
def unavailable(fails):
    respond = S3Response.key_response

    def answer(self, request, *arguments):
        if fails(request):
            return 503, {}, "<Error><Code>SlowDown</Code><Message>Reduce your rate</Message></Error>"
        return respond(self, request, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(S3Response, "key_response", answer)
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        patch.setattr("apache_beam.utils.retry.Clock.sleep", lambda *_: None)
        yield


@pytest.mark.parametrize("failing", REQUESTS)
def test_a_failed_replacement_leaves_the_old_file(s3, run_cli, tmp_path, failing):
    place, keys = f"s3://lake/failing-{failing}/", tmp_path / "keys.csv"
    job = ("run", keys, "--key", "k", "--source", "site", "--sketches", place)
    keys.write_text("k\na\nb\n")
    assert run_cli(*job).status == 0
    keys.write_text("k\na\nb\nc\n")
    with unavailable(REQUESTS[failing]):
        outcome = run_cli(*job)
    assert outcome.status == 1 and ("503" if failing == "head" else "Reduce your rate") in outcome.err
    assert [one["value"] for one in run_cli("query", place, "--stat", "total").records] == [2]
    assert len(s3.list_objects_v2(Bucket="lake", Prefix=f"failing-{failing}/")["Contents"]) == 1


@pytest.mark.parametrize("failing", ["uploads", "partNumber", "uploadId"])
def test_a_failed_upload_in_parts_leaves_the_old_file(s3, failing):
    with write_whole(path := f"s3://lake/parts-{failing}") as stream:
        stream.write(b"old")
    with (
        unavailable(lambda request: failing in request.args and request.method != "DELETE"),
        pytest.raises(OSError, match="Reduce your rate"),
        write_whole(path) as stream,
    ):
        stream.write(bytes(9 << 20))
    assert read_whole(path) == b"old"
    assert not s3.list_multipart_uploads(Bucket="lake").get("Uploads")


@pytest.mark.parametrize("suffix", [".jsonl", ".csv", ".parquet", ".avro"])
def test_no_rejects_and_a_failed_upload(s3, run_cli, tmp_path, caplog, suffix):
    (keys := tmp_path / "keys.csv").write_text("k\na\n")
    job, place = ("run", keys, "--key", "k"), f"s3://lake/empty/r{suffix}"
    for rejects in (place, local := tmp_path / f"r{suffix}"):
        assert run_cli(*job, "--rejects", rejects).status == 0
    assert len(read_whole(place)) == local.stat().st_size
    for flag in ("rejects", "estimates"):
        with unavailable(REQUESTS["put"]):
            outcome = run_cli(*job, f"--{flag}", place)
        assert outcome.status == 1 and f"cannot write {flag} to {place}: " in outcome.err
        assert "Traceback" not in outcome.err + caplog.text


def test_globs_of_inputs_and_of_sketches(s3, run_cli):
    for name in ("top.csv", "dt=1/a.csv", "dt=2/a.csv"):
        s3.put_object(Bucket="lake", Key=f"globs/{name}", Body="k\na\n")
    for pattern, place in (("**/*.csv", "all.avro"), ("dt=*", "site=1/")):
        job = ("run", f"s3://lake/globs/{pattern}", "--key", "k", "--sketches")
        assert run_cli(*job, f"s3://lake/kept/{place}").status == 0
    assert "among the inputs" in run_cli(*job, "s3://lake/globs/dt=3/out/").err
    for pattern, total in (("*.avro", 3), ("site=*", 2), ("**/sketches-*", 2)):
        assert run_cli("query", f"s3://lake/kept/{pattern}", "--stat", "total").records[0]["value"] == total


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
