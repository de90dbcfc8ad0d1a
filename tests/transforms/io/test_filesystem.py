"""Listing and whole writes, on local paths and through a Beam file system."""

import contextlib
import itertools

import pytest
from apache_beam.io.filesystem import BeamIOError, FileMetadata
from apache_beam.io.localfilesystem import LocalFileSystem

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.filesystem import match, open_read, write_whole
from tests.support.files import read
from tests.transforms.io.files.test_containers import PAIRS, write_avro, write_parquet

PREFIX = "folder://"


class FolderFileSystem(LocalFileSystem):
    """Beam's local file system under a scheme of its own, so that it is reached as remote ones are."""

    @classmethod
    def scheme(cls):
        return "folder"

    def _url_dirname(self, url):
        return url.rpartition("/")[0]

    def _list(self, prefix):
        for file in super()._list(prefix.removeprefix(PREFIX)):
            yield FileMetadata(PREFIX + file.path, file.size_in_bytes, file.last_updated_in_seconds)

    def metadata(self, path):
        file = super().metadata(path.removeprefix(PREFIX))
        return FileMetadata(path, file.size_in_bytes, file.last_updated_in_seconds)

    def exists(self, path):
        return super().exists(path.removeprefix(PREFIX))

    def create(self, path, *arguments, **options):
        return super().create(path.removeprefix(PREFIX), *arguments, **options)

    def open(self, path, *arguments, **options):
        return super().open(path.removeprefix(PREFIX), *arguments, **options)

    def rename(self, sources, targets):
        super().rename(*([path.removeprefix(PREFIX) for path in paths] for paths in (sources, targets)))

    def delete(self, paths):
        super().delete([path.removeprefix(PREFIX) for path in paths])


@pytest.fixture(params=["", PREFIX])
def root(request, tmp_path):
    return f"{request.param}{tmp_path}"


def test_folders_and_globs_leave_out_markers(root):
    for name in ("a.csv", "b.json", "sub/c.csv", "_SUCCESS", ".a.crc", "_temporary/d.csv"):
        with write_whole(f"{root}/{name}") as stream:
            stream.write(b"x")

    def names(pattern):
        return [file.path.removeprefix(f"{root}/") for file in match(root + pattern)]

    assert names("/") == names("") == ["a.csv", "b.json", "sub/c.csv"]
    assert names("/*.csv") == ["a.csv"]
    assert names("/*/*.csv") == ["sub/c.csv"]
    assert names("/_temporary/*") == ["_temporary/d.csv"]
    assert names("/_SUCCESS") == ["_SUCCESS"]
    assert names("/none") == []


def test_a_name_with_brackets_and_a_loop_of_links(tmp_path):
    (folder := tmp_path / "logs [1]").mkdir()
    (folder / "a").touch()
    (folder / "loop").symlink_to(folder)
    assert [file.path for file in match(str(folder))] == [str(folder / "a")]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(root, tmp_path):
    for content in (b"old", b"new"):
        with write_whole(f"{root}/file.gz", durable=True) as stream:
            stream.write(content)
    with pytest.raises(KeyError), write_whole(f"{root}/file.gz") as stream:
        stream.write(b"half")
        raise KeyError
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("file.gz", b"new")]
    with open_read(f"{root}/file.gz") as stream:
        assert stream.read() == b"new"


def test_sources_read_through_beams_file_systems(tmp_path):
    write_avro(tmp_path / "a")
    write_parquet(tmp_path / "b")
    (tmp_path / "c").write_text("key,n\n" + "".join(f"{key},{n}\n" for key, n in PAIRS))
    assert read(f"{PREFIX}{tmp_path}/*", key="key", value="n", split_bytes=999).pairs == PAIRS * 3


def test_an_unknown_scheme():
    with pytest.raises(ArgumentError, match="no file system for nowhere://"):
        match("nowhere://bucket/name")


def test_a_file_named_like_a_glob_is_found(root):
    """A writer that missed it would replace it with less."""
    for name in ("a[1].avro", "a1.avro"):
        with write_whole(f"{root}/{name}") as stream:
            stream.write(b"x")
    assert [file.path for file in match(f"{root}/a[1].avro")] == [f"{root}/a[1].avro"]
    assert [file.path for file in match(f"{root}/a[12].avro")] == [f"{root}/a1.avro"]


@pytest.mark.parametrize(
    ("has_dirs", "failing", "left"),
    [
        (False, range(9), {"file": b"old"}),
        (False, [0], {"file": b"old"}),
        (True, [0], {"file": b"new"}),
        (True, [0, 1], {"file": b"old"}),
        (True, [0, 2], {"file": b"old"}),
        (True, [0, 2, 3], {".old": b"old"}),
    ],
)
def test_no_failure_of_a_rename_loses_the_old_file(tmp_path, monkeypatch, has_dirs, failing, left):
    """With folders, the first failure is HDFS's refusal to rename over a file."""
    (tmp_path / "file").write_bytes(b"old")
    rename, calls = FolderFileSystem.rename, itertools.count()

    def unreliable(self, sources, targets):
        if next(calls) in failing:
            raise BeamIOError("Rename operation failed", {"file": BeamIOError("no", OSError("busy"))})
        rename(self, sources, targets)

    monkeypatch.setattr(FolderFileSystem, "rename", unreliable)
    monkeypatch.setattr(FolderFileSystem, "has_dirs", lambda _: has_dirs)
    words = "busy; the old file is kept as" if ".old" in left else "busy"
    outcome = contextlib.nullcontext() if b"new" in left.values() else pytest.raises(OSError, match=words)
    with outcome, write_whole(f"{PREFIX}{tmp_path}/file") as stream:
        stream.write(b"new")
    assert {path.suffix or path.name: path.read_bytes() for path in tmp_path.iterdir()} == left
