"""A destination as a user names it, and the writer that serves it."""

import logging
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import TYPE_CHECKING, Literal

from ....sketches.errors import ArgumentError, suggest
from ...model.windows import Windows
from .. import filesystem
from .contents import CONTENTS, ContentName, content_of
from .files import FileWriter, FolderWriter
from .growing_file import GrowingFileWriter
from .stream import STDERR, StreamWriter
from .writer import Output, Writer, writing

if TYPE_CHECKING:
    from ..kafka.client.connection import Cluster

_SUFFIX = re.compile(r"(?<=[^/\\])\.[A-Za-z][A-Za-z0-9]{1,7}$")
_FOLDER_OF = re.compile(r"(.*[/\\])\*(\.\w+)")
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Destination:
    """Standard output, a pipe or device, a file, a folder or a topic."""

    kind: Literal["stdout", "device", "file", "folder", "topic"]
    name: str = "-"
    """The path, or the topic."""
    suffix: str = ""
    """The suffix that chooses the files' format; empty for the default."""
    cluster: "Cluster | None" = None
    windows: Windows | None = field(default=None, compare=False)
    """Those of the results, by which a terminal heads calendar windows with their local dates."""

    @classmethod
    def of(cls, place: "str | os.PathLike[str] | Destination", kafka_config: str | None) -> "Destination":
        return place if isinstance(place, Destination) else cls.parse(os.fspath(place), kafka_config)

    @classmethod
    def parse(cls, text: str, kafka_config: str | None = None) -> "Destination":
        """Reads `-`, `kafka://host:port/topic`, `out.csv` (a file), `out/` or `out/*.csv` (a folder)."""
        if text in ("-", "/dev/stdout", "/dev/fd/1"):
            return cls("stdout")
        if text in (STDERR, "/dev/fd/2"):  # Redirected to a file it looks like one, which we would replace.
            return cls("device", STDERR)
        if not text:
            raise ArgumentError(
                "a destination is empty; name a file, a folder, a topic or - for standard output"
            )
        if text.startswith("kafka:"):
            from ..kafka.client.connection import Cluster, parse_url

            bootstrap, topics = parse_url(text)
            if len(topics) != 1:
                raise ArgumentError(f"a destination is one topic, and {text} names {len(topics)}")
            return cls("topic", topics[0], cluster=Cluster(bootstrap, kafka_config))
        if not filesystem.is_known(text):
            raise ArgumentError(  # The rest of such an address may hold a password.
                f"results cannot be written to {text.partition('://')[0]}://; give a file or folder "
                "(local, s3:// or gs://) and load its Parquet or CSV, a topic as kafka://host:port/topic, "
                "or - for a pipe"
            )
        if pattern := _FOLDER_OF.fullmatch(text):
            return cls("folder", _absolute(pattern[1]), pattern[2].lower())
        if "*" in text:
            raise ArgumentError(
                f"{text} is not a destination; a folder of CSV files is written as folder/*.csv"
            )
        name, suffix = _absolute(text), _SUFFIX.search(text)
        local = filesystem.is_local(name)
        if local and os.path.exists(name) and not os.path.isdir(name) and not text.endswith("/"):  # noqa: PTH110, PTH112
            if not Path(name).is_file():
                return cls("device", name)
            # A file is replaced by renaming another over it, which would replace a link and not its target.
            target = os.path.realpath(name) if Path(name).is_symlink() else name
            return cls("file", target, suffix[0].lower() if suffix else "")
        if suffix and not (local and os.path.isdir(name)):  # noqa: PTH112 (unlike Path's, it never raises)
            return cls("file", name, suffix[0].lower())
        return cls("folder", name)

    def __str__(self) -> str:
        if self.cluster:
            return f"kafka://{self.cluster.bootstrap}/{self.name}"
        return "standard output" if self.kind == "stdout" else self.name

    def check(self, content: ContentName, *, endless: bool = False) -> None:
        """Raises now what would go wrong at the first write, and creates a missing topic.

        `endless` says that the job follows a topic until it is stopped.
        """
        if self.cluster:
            from .topic_setup import ensure_topic

            ensure_topic(self.cluster, self.name, content)
        elif self.kind == "stdout":
            StreamWriter.check(content)
        elif self.kind != "device":
            suffix = self._suffix(content)
            if endless and self.kind == "file" and not self._can_grow(content):
                raise ArgumentError(
                    f"a job that never ends cannot keep adding to {self}; give `{content}` a folder, as "
                    f"{self.name.removesuffix(suffix)}/*{suffix}, or a local file that is not Parquet"
                )
            if filesystem.is_local(self.name):
                self._check_writable(content)
            else:
                filesystem.expand(self.name)  # raises if the file system or the bucket is out of reach

    def is_same(self, other: "Destination") -> bool:
        """Whether both are one place, however they are spelt."""
        if (self.kind, self.suffix) != (other.kind, other.suffix):
            return False
        if self.cluster and other.cluster:
            return self.name == other.name and self.cluster.is_same(other.cluster)
        return _resolved(self.name) == _resolved(other.name) if self.kind == "file" else self == other

    def check_apart(
        self, content: ContentName, inputs: Iterable[str], clusters: Sequence["Cluster"] = ()
    ) -> None:
        """Results among a job's inputs would overwrite them, or be read as input the next time.

        `clusters` are those of the inputs that may have another login than this destination.
        """
        if any(self._is_within(place, content, clusters) for place in inputs):
            raise ArgumentError(f"`{content}` names {self}, which is among the inputs; choose another place")

    def clear(self, content: ContentName, source: str = "") -> None:
        """Empties a single file, for a live job that starts anew and does not continue an earlier run."""
        if self.kind == "file":
            if filesystem.is_local(self.name) and Path(self.name).exists() and Path(self.name).stat().st_size:
                _log.warning("replacing %s, since this job resumes no earlier run", self)
            FileWriter(
                Output(content_of(content, source), source, False), self.name, self._suffix(content)
            ).write([])

    def writer(
        self, content: ContentName, *, source: str = "", live: bool = False, settled: bool = False
    ) -> Writer:
        output = Output(content_of(content, source), source, live, settled)
        if self.cluster:
            from .topic import TopicWriter

            return TopicWriter(output, self.cluster, self.name)
        if self.kind in ("stdout", "device"):
            return StreamWriter(output, self.name if self.kind == "device" else None, self.windows)
        if self.kind == "folder":
            return FolderWriter(output, self.name, self._suffix(content))
        grows = live and self._can_grow(content)
        return (GrowingFileWriter if grows else FileWriter)(output, self.name, self._suffix(content))

    def _suffix(self, content: ContentName) -> str:
        known = CONTENTS[content].encodings
        if not self.suffix or self.suffix in known:
            return self.suffix or CONTENTS[content].default_suffix
        if (
            content == "sketches"
            and self.kind == "file"
            and self.suffix not in CONTENTS["estimates"].encodings
        ):
            return CONTENTS[content].default_suffix  # There is one format, so any neutral name will do.
        hint = suggest(self.suffix, known) or f"; use {', '.join(known)}, or end a folder's name with /"
        raise ArgumentError(f"`{content}` cannot be written as {self.suffix}{hint}")

    def _is_within(self, place: str, content: ContentName, clusters: Sequence["Cluster"]) -> bool:
        if place.startswith("kafka:"):
            from ..kafka.client.connection import parse_url
            from ..kafka.patterns import selects

            bootstrap, topics = parse_url(place, patterns=True)
            if self.cluster is None or not selects(topics, self.name):
                return False
            known = (cluster for cluster in clusters if cluster.bootstrap == bootstrap)
            return self.cluster.is_same(next(known, replace(self.cluster, bootstrap=bootstrap)))
        if self.kind not in ("file", "folder") or place == "-":
            return False
        read, written = _resolved(place), _resolved(self.name)
        if self.kind == "folder":
            written /= f"any{self._suffix(content)}"
        elif any(_resolved(file.path) == written for file in filesystem.match(place)):
            return True
        glob = filesystem.Glob.parse(read.as_posix() + "/" * place.endswith("/"))
        return read in (written, *written.parents) or glob.reaches(written.as_posix().split("/"))

    def _can_grow(self, content: ContentName) -> bool:
        encoding = CONTENTS[content].encodings[self._suffix(content)]
        return filesystem.is_local(self.name) and encoding.terminator is not None

    def _check_writable(self, content: ContentName) -> None:
        path = Path(self.name)
        with writing(content, self.name):
            above = [path, *path.parents] if self.kind == "folder" else path.parents
            nearest = next(folder for folder in above if folder.exists())
            if not nearest.is_dir():
                raise ArgumentError(f"cannot write `{content}` to {self}: {nearest} is not a folder")
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise ArgumentError(
                    f"cannot write `{content}` to {self}: no permission to write in {nearest}"
                )


def _resolved(place: str) -> PurePath:
    if filesystem.is_local(place):
        return PurePath(os.path.realpath(os.path.expanduser(place)))  # noqa: PTH111 (Path's may raise)
    return PurePosixPath("/", place)


def _absolute(path: str) -> str:
    """Workers have working folders of their own."""
    return os.path.abspath(os.path.expanduser(path)) if filesystem.is_local(path) else path  # noqa: PTH100, PTH111
