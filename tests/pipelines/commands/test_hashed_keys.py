"""`hash_keys`, against the published vector and OpenSSL."""

import json
import random
import subprocess

import apache_beam as beam
import pytest
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.testing.util import assert_that, equal_to

from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.errors import ArgumentError, MergeError
from freqsketch.sketches.keys import Keys
from freqsketch.sketches.seeds import keyed_seed
from freqsketch.transforms import BuildSketch, ReadFiles, SketchWindows
from freqsketch.transforms.io.hashed_keys import KeyHasher
from tests.support.files import file_input

SECRET = bytes(range(16)).hex()
ANN = "ann@example.com"


def openssl(key):
    command = ["openssl", "mac", "-macopt", f"hexkey:{SECRET}", "-macopt", "size:8", "SIPHASH"]
    return subprocess.run(command, input=key, capture_output=True, check=True).stdout.decode().strip().lower()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "secret").write_text(SECRET + "\r\n")
    (tmp_path / "other").write_text(SECRET[::-1])
    (tmp_path / "mail.csv").write_text(f"user,n\n{ANN},2\n{ANN},3\nbob@example.com,1\n7,{ANN}\n")
    return tmp_path


def store(run_cli, place, *flags):
    outcome = run_cli("run", "mail.csv", "--key", "user", "--value", "n", "--sketches", place, *flags)
    assert outcome.status == 0, outcome.err
    return outcome


def test_the_hash_is_siphash():
    rng, hasher = random.Random(0), KeyHasher("secret")
    assert hasher.hash(Keys.of_bytes([bytes(range(15))])).texts() == [
        (0xA129CA6149BE45E5).to_bytes(8, "little").hex()
    ]
    keys = [rng.randbytes(length) for length in [*range(26), 255, 256, 8192]]
    assert hasher.hash(Keys.of_bytes(keys)).texts() == list(map(openssl, keys))
    assert hasher.hash(Keys.of_bytes([b"a"])).texts() == [openssl(b"a")]


def test_no_output_holds_a_key_or_the_secret(run_cli, folder):
    flags = ("--hash-keys", "secret", "--stat", "top:1", "--rejects", "rejects.jsonl", "--verbose")
    outcome = store(run_cli, "stored/", *flags)
    assert [(key["key"], key["value"]) for key in outcome.records] == [(openssl(ANN.encode()), 5)]
    rejects = (folder / "rejects.jsonl").read_text()
    assert json.loads(rejects)["reason"] == "the `value` field 'n' is not a number"
    everything = outcome.out + outcome.err + rejects + run_cli("query", "stored/", "--stat", "top:9").out
    assert "example.com" not in everything
    assert SECRET not in everything


def test_lookups_need_the_secret(run_cli):
    store(run_cli, "hashed/", "--hash-keys", "secret", "--seed", "7")
    store(run_cli, "plain/")
    found = run_cli("query", "hashed/", "--lookup", ANN, "--hash-keys", "secret").records
    assert [(r["statistic"], r["key"], r["value"]) for r in found] == [
        ("frequency", ANN, 5),
        ("rank", ANN, 1),
    ]
    for complaint, *flags in [
        ("needs --hash-keys", "hashed/", "--lookup", ANN),
        ("another secret", "hashed/", "--lookup", ANN, "--hash-keys", "other"),
        ("are not hashed", "plain/", "--lookup", ANN, "--hash-keys", "secret"),
        ("--key-pattern cannot match", "hashed/", "--key-pattern", "ann*"),
    ]:
        outcome = run_cli("query", *flags)
        assert (outcome.status, outcome.out) == (2, "")
        assert complaint in outcome.err


def test_only_sketches_under_one_secret_merge(run_cli):
    store(run_cli, "a/", "--hash-keys", "secret", "--source", "a")
    store(run_cli, "b/", "--hash-keys", "secret", "--source", "b")
    store(run_cli, "c/", "--hash-keys", "other")
    store(run_cli, "d/")
    assert run_cli("query", "a/", "b/", "--stat", "moment:2").records[0]["value"] == 10**2 + 2**2
    assert "different secrets" in run_cli("query", "a/", "c/").err
    assert "those of the other are not" in run_cli("query", "a/", "d/").err
    with pytest.raises(MergeError, match="seed differs: 1 and 2"):
        UniversalSketch(seed=keyed_seed(5, 1)).merge(UniversalSketch(seed=keyed_seed(5, 2)))


def test_the_librarys_sketches_bear_the_fingerprint_and_its_graph_no_secret(monkeypatch):
    seed, pickled = keyed_seed(KeyHasher("secret").fingerprint, 3), []
    dumps = beam.internal.pickler.dumps
    with beam.Pipeline("FnApiRunner") as pipeline:
        batches = pipeline | ReadFiles("mail.csv", key="user", hash_keys="secret")
        windows = batches | SketchWindows(seed=3) | beam.Map(lambda result: result.sketch.seed)
        built = batches | BuildSketch.Globally(seed=3) | beam.Map(lambda sketch: sketch.seed)
        assert_that((windows, built) | beam.Flatten(), equal_to([seed, seed]))
        with monkeypatch.context() as patch:  # Beam compresses what it pickles
            patch.setattr(
                beam.internal.pickler,
                "dumps",
                lambda thing, **more: pickled.append(cloudpickle.dumps(thing)) or dumps(thing, **more),
            )
            graph = pipeline.to_runner_api().SerializeToString() + b"".join(pickled)
    assert b"SecretFile" in graph
    assert SECRET.encode() not in graph
    assert bytes.fromhex(SECRET) not in graph
    with pytest.raises(ArgumentError, match="must take `seed`"):
        _ = batches | "Fixed" >> SketchWindows(lambda: UniversalSketch())
    plain = pipeline | "Plain" >> ReadFiles("mail.csv", key="user")
    with pytest.raises(ArgumentError, match="those of the other are not"):
        _ = (batches, plain) | "Both" >> beam.Flatten() | "Mixed" >> SketchWindows()


def test_wrong_secrets_are_refused_and_not_shown(run_cli, folder):
    (folder / "weak").write_text("hunter2")
    for path, complaint in [
        ("weak", "32 hexadecimal"),
        ("absent", "cannot read"),
        (SECRET, "not the secret"),
    ]:
        error = run_cli("run", "mail.csv", "--key", "user", "--hash-keys", path).err
        assert complaint in error
        assert "hunter2" not in error
        assert SECRET not in error
    (split,) = file_input("mail.csv", key="user", hash_keys="secret").plan().splits
    (folder / "other").replace(folder / "secret")
    with pytest.raises(ArgumentError, match="another secret than the job was started with"):
        list(split.read())


def test_a_resumed_run_needs_the_same_secret(run_cli, broker):
    topic = broker.topic()
    broker.produce(topic, [{"user": ANN}])
    command = ("run", broker.url(topic), "--key", "user", "--until-end", "--consumer-group", topic)
    assert run_cli(*command, "--hash-keys", "secret").status == 0
    for flags in [(), ("--hash-keys", "other")]:
        error = run_cli(*command, *flags).err
        assert "was last run with --hash-keys" in error
        assert SECRET not in error
    assert run_cli(*command, "--hash-keys", "secret").status == 0
