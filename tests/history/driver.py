"""What the model needs of the system under test."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

SIZE = 1024
"""Of the sketches. An episode has fewer events, so every sketch is exact."""
LATENESS = "5s"


@dataclass(frozen=True)
class Setup:
    """What stays the same through an episode."""

    feed: Literal["topic", "json", "csv"] = "topic"
    """A topic, or the format of log files."""
    partitions: int = 1
    sliding: bool = False
    grouped: bool = False
    minutes: Literal["folder", "file", "topic"] = "folder"
    """The kind of the runs' destination."""
    rollups: Literal["folder", "file", "topic"] = "folder"
    days_from: Literal["minutes", "hours"] = "minutes"
    merge_groups: bool = False

    @property
    def fields(self):
        """By the names of the flags, which are those of the sources' arguments too."""
        windows = {"window": "3m", "slide": "1m"} if self.sliding else {"window": "1m"}
        return {"key": "key", "time": "time", **windows} | ({"by": "group"} if self.grouped else {})


class Run(NamedTuple):
    """The settings of one run on the topic. A bounded one has no lateness, and so no group."""

    group: str | None = None
    mode: Literal["until-end", "bounded", "live"] = "until-end"


class Ending(NamedTuple):
    """How a run or a merge ended. One that is `done` has read all that there was when it began."""

    how: Literal["done", "stopped", "killed", "failed"]
    said: str = ""
    """Its warnings and its error, a line each."""
    read: frozenset[str] = frozenset()
    """The keys that it is known to have read."""


class Count(NamedTuple):
    """How often a reader counts a key in a window, whose ends are in seconds."""

    start: int
    end: int
    group: str | None
    key: str
    times: float


class Answer(NamedTuple):
    """What a reader gave, and its warnings. A refusal has no counts."""

    counts: list[Count] | None
    said: str = ""


class Job(ABC):
    """A run that has begun, and goes on only when it is told to."""

    is_amid_writes = False
    """Whether it has paused between two writes that belong together."""

    @abstractmethod
    def advance(self, turns: int) -> Ending | None:
        """A turn is a poll or a write."""

    @abstractmethod
    def stop(self) -> Ending:
        """As SIGTERM."""

    @abstractmethod
    def kill(self, effects: int) -> Ending:
        """It dies after so many more writes and commits, unless it has ended by then."""


class Driver(ABC):
    """One topic and its groups at a time, and the commands that work on it and on files."""

    @abstractmethod
    def begin(self, setup: Setup) -> None:
        """Starts an episode, with a new topic if it has one."""

    @abstractmethod
    def produce(self, partition: int, values: list[bytes]) -> None: ...

    @abstractmethod
    def add_partition(self) -> None: ...

    @abstractmethod
    def renew_topic(self, partitions: int) -> None: ...

    @abstractmethod
    def drop(self, partition: int, before: int) -> None: ...

    @abstractmethod
    def committed(self, group: str) -> dict[int, int]: ...

    @abstractmethod
    def set_offsets(self, group: str, offsets: dict[int, int]) -> None: ...

    @abstractmethod
    def new_topic(self) -> str:
        """The address of an empty topic for sketches."""

    @abstractmethod
    def messages(self, address: str) -> list[tuple[bytes, bytes | None]]: ...

    @abstractmethod
    def start(self, run: Run, destination: str) -> Job:
        """Returns when the run has chosen where to start."""

    @abstractmethod
    def start_on_files(self, folder: str, destination: str) -> Job: ...

    @abstractmethod
    def merge(self, place: str, window: str, destination: str, effects: int | None) -> Ending:
        """It is killed after so many effects."""

    @abstractmethod
    def compact(
        self, place: str, keeps: list[str], grace: str, forget: list[str], effects: int | None
    ) -> Ending:
        """It is killed after so many effects."""

    @abstractmethod
    def query(self, places: list[str], window: str | None, merge_groups: bool) -> Answer:
        """Without a window, for each stored one."""
