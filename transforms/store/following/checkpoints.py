"""Where a continuous merge resumes: offsets in a consumer group, each with a note of how far it had come."""

from collections import deque
from collections.abc import Sequence

import orjson

from ....sketches.errors import ArgumentError
from ...io.storage.topics import Message, TopicTail
from ...model.windows import Window
from .history import joined
from .rolling import Marks

VERSION = 1


def encode_note(settings: str, marks: Marks, seen: int, early: Window | None = None) -> str:
    """`seen` is the offset up to which the partition had been read. For `early`, see `History`."""
    fields = {"merge": VERSION, "settings": settings, **marks._asdict(), "seen": seen}
    return orjson.dumps(fields | ({"early": list(early)} if early else {})).decode()


def decode_note(note: str, settings: str) -> tuple[Marks, int, Window | None]:
    try:
        fields = orjson.loads(note)
        version, earlier = fields["merge"], fields["settings"]
        marks, seen = Marks(int(fields["closed"]), int(fields["forgotten"])), int(fields["seen"])
        early = Window(*map(int, fields["early"])) if "early" in fields else None
    except (KeyError, TypeError, ValueError):
        version = None
    if version != VERSION:
        raise ArgumentError(
            "the offsets of this `consumer_group` were left by something else; choose another"
        )
    if earlier != settings:
        raise ArgumentError(
            f"this `consumer_group` belongs to a merge with other settings ({earlier}; now {settings}); "
            "restore them, or choose another group"
        )
    return marks, seen, early


class Checkpoints:
    """A merge's committed offsets. They pass a record only once its window is forgotten."""

    def __init__(self, tails: Sequence[TopicTail], settings: str) -> None:
        self._tails, self._settings = tails, settings
        notes = {
            (tail.url, partition): decode_note(note, settings)
            for tail in tails
            for partition, note in tail.resume().items()
        }
        self.resumed = bool(notes)
        # A crash can fall between two topics' commits. The latest marks hold for every topic.
        self.marks = Marks(*map(max, Marks(), Marks(), *(marks for marks, *_ in notes.values())))
        self.early = joined(*(early for *_, early in notes.values()))
        self._seen = {place: seen for place, (_, seen, _) in notes.items()}
        self._safe = self._positions()
        self._waiting: deque[tuple[int, list[dict[int, int]]]] = deque()
        self._committed: object = None

    def is_replay(self, tail: TopicTail, message: Message) -> bool:
        return message.offset < self._seen.get((tail.url, message.partition), 0)

    def advance(self, latest_end: int, marks: Marks, early: Window | None) -> None:
        """Call it once every record read for a closed window is in a written result.

        No record read so far belongs to a window that ends after `latest_end`.
        """
        positions = self._positions()
        if self._waiting and self._waiting[-1][0] == latest_end:
            self._waiting.pop()
        self._waiting.append((latest_end, positions))
        while self._waiting and self._waiting[0][0] <= marks.forgotten:
            self._safe = self._waiting.popleft()[1]
        if self._committed != (state := (marks, positions)):
            for tail, safe, now in zip(self._tails, self._safe, positions, strict=True):
                notes = {
                    number: encode_note(self._settings, marks, seen, early) for number, seen in now.items()
                }
                tail.commit({number: (safe.get(number, 0), note) for number, note in notes.items()})
            self._committed = state

    def _positions(self) -> list[dict[int, int]]:
        return [dict(tail.positions) for tail in self._tails]
