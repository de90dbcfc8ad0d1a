"""Globs on a disk, on S3 and through Beam, against the standard library's."""

import glob
import os
import random
from pathlib import Path

import pytest
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from moto.s3.responses import S3Response

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.filesystem import Glob, expand, match
from tests.support.files import read
from tests.transforms.io.test_filesystem import PREFIX

FOLDERS = ["a", "ab", "dt=1", "dt=2", "_t", ".h", "x[1]", "é +"]
FILES = ["a.csv", "b.csv", "ab.json", "_SUCCESS", ".a.csv", "dt=3", "x1"]
PARTS = ["*", "*", "**", "**", "*.csv", "a*", "?", "dt=*", "dt=[!1]", "_*", ".*", "x[1]", "x[[]1]", "*b*"]
PARTS += ["a", "_t", "a.csv", "é +"]


def hidden(path):
    return sum(part.startswith((".", "_")) for part in path.split("/"))


def by_the_library(root, pattern):
    whole = f"{root}/{pattern}"
    files = set()
    for path in [whole] if os.path.exists(whole) else glob.glob(whole, recursive=True):  # noqa: PTH110, PTH207
        if hidden(path) <= hidden(whole) and Path(path).exists() and (path[-1] != "/" or Path(path).is_dir()):
            below = [Path(path), *Path(path).rglob("*")]
            files |= {file for file in below if file.is_file() and hidden(str(file)) == hidden(path)}
    return sorted(str(file.relative_to(root)) for file in files)


def put(s3, prefix, names, body=b"k\na\n"):
    for name in names:
        s3.put_object(Bucket="lake", Key=f"{prefix}/{name}", Body=b"" if name.endswith("/") else body)


def make(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("k\na\n")


def names_in(root, pattern):
    return [file.path.removeprefix(f"{root}/") for file in match(f"{root}/{pattern}")]


@pytest.fixture
def one_session(s3, monkeypatch):
    """A new session takes longer than a search."""
    monkeypatch.setattr("boto3.session.Session.client", lambda *_, **__: s3)


@pytest.mark.parametrize("seed", range(3))
def test_random_trees(s3, one_session, tmp_path, seed):
    rng = random.Random(seed)
    names = {"/".join([*rng.choices(FOLDERS, k=rng.randrange(4)), rng.choice(FILES)]) for _ in range(60)}
    make(tmp_path, names)
    put(s3, f"tree{seed}", [*names, "a/", "dt=1/", "empty/"])  # as a console marks folders
    fruitful = 0
    for turn in range(200):
        pattern = "/".join(rng.choices(PARTS, k=rng.randint(1, 3))) + rng.choice(["", "", "", "/"])
        expected = by_the_library(tmp_path, pattern)
        fruitful += bool(expected)
        for root in [tmp_path, f"{PREFIX}{tmp_path}", *[f"s3://lake/tree{seed}"] * (turn < 30)]:
            assert names_in(root, pattern) == expected, (root, pattern)
        if not (tmp_path / pattern).exists():
            reached = [name for name in names if Glob.parse(pattern).reaches(name.split("/"))]
            assert set(expected) <= set(reached) and all(map(hidden, set(reached) - set(expected))), pattern
    assert fruitful > 60


def test_two_stars_within_a_name_cross_folders(s3, one_session, tmp_path):
    make(tmp_path, names := ["a.csv", "a/b/c.csv", "b/a.csv", "b/a.json"])
    put(s3, "stars", names)
    for root in (tmp_path, "s3://lake/stars"):
        assert names_in(root, "**.csv") == names[:3]
        assert names_in(root, "a**.csv") == names[:2]


def test_each_file_is_named_once(tmp_path, monkeypatch):
    make(tmp_path, ["a.csv", "b/c.csv", "b/_d/e.csv"])
    (tmp_path / "b" / "loop").symlink_to(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert [file.path for file in match("**/*.csv")] == ["a.csv", "b/c.csv"]
    assert [file.path for file in match("**")] == ["a.csv", "b/c.csv"]
    assert [file.path for file in match("b/../*.csv")] == ["b/../a.csv"]
    matches = expand("**/*")
    assert (list(matches.files), matches.folders) == (["a.csv"], ["b"])


def test_a_bucket_is_listed_no_further_than_a_glob_reaches(s3, one_session, monkeypatch):
    put(s3, "wide", ["top.csv", "other/a.csv", *(f"dt={d}/h={h}/a.csv" for d in (1, 2) for h in (1, 2))])
    listed, respond = [], S3Response.list_objects_v2

    def noting(self):
        listed.append(str(answer := respond(self)))
        return answer

    monkeypatch.setattr(S3Response, "list_objects_v2", noting)
    for pattern, count, spared in (("*.csv", 1, ["a.csv"]), ("dt=*/h=1/*.csv", 2, ["h=2/a.csv", "other/"])):
        listed.clear()
        assert len(read(f"s3://lake/wide/{pattern}", key="k").keys) == count
        assert "wide/" in (answers := "".join(listed)) and not any(name in answers for name in spared)
    listed.clear()
    assert len(match("s3://lake/wide/**/*.csv")) == 6 and len(listed) == 1
    with pytest.raises(ArgumentError, match="wildcard in its bucket's name"):
        match("s3://la*/wide")


def test_a_pipelines_options_name_the_server(s3, monkeypatch):
    put(s3, "options", ["a.csv"])
    options = PipelineOptions(["--s3_endpoint_url", os.environ["AWS_ENDPOINT_URL"]])
    monkeypatch.setattr(FileSystems, "_pipeline_options", options)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "no URL")
    assert names_in("s3://lake/options", "*") == ["a.csv"]


def test_folders_that_are_listed_as_empty_files(tmp_path, monkeypatch):
    """As Beam lists HDFS."""

    def one_level(self, folder):
        for path in Path(folder.removeprefix(PREFIX)).iterdir():
            yield FileMetadata(f"{PREFIX}{path}", 0 if path.is_dir() else path.stat().st_size, 1.0)

    make(tmp_path, names := ["a.csv", "b/c/d.csv"])
    monkeypatch.setattr("tests.transforms.io.test_filesystem.FolderFileSystem._list", one_level)
    assert names_in(f"{PREFIX}{tmp_path}", "**/*.csv") == names_in(f"{PREFIX}{tmp_path}", "") == names
