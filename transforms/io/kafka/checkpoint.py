"""Where a partition is resumed, and its stored form in a consumer group's commit metadata."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from ....sketches.errors import ArgumentError
from .clock_kernels import NEVER

VERSION = 1
SKETCHING = "settings"
"""The name under which the sketches' settings are stored among the reader's."""

# Brokers accept 4,096 bytes of metadata unless they are told otherwise.
_MOST_FLOORS = 60
_LONGEST_SETTING = 100


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """A partition's resume state: the first record that an open window needs, and how to judge the rest."""

    offset: int
    clock: int = NEVER
    previous: int = NEVER
    """The time of the event before `offset`."""
    read: int = 0
    """Records before this offset had been read when the windows were closed."""
    closed: int = NEVER
    """Every window that ends by this time is written."""
    floors: tuple[tuple[int, int], ...] = ()
    """From each of these offsets on, the job's watermark was at this time, ahead of the partition's own."""
    sketching: str = field(default="", compare=False)
    """The settings of the sketches that were written, if any were."""

    def metadata(self, settings: Mapping[str, str]) -> str:
        times = {"clock": self.clock, "previous": self.previous, "closed": self.closed}
        content = {
            "freqsketch": VERSION,
            "read": self.read,
            **{name: None if time == NEVER else time for name, time in times.items()},
            "floors": self.floors[-_MOST_FLOORS:],
            "settings": {name: _brief(value) for name, value in settings.items() if value},
        }
        return json.dumps(content, separators=(",", ":"))

    @classmethod
    def from_commit(
        cls, offset: int, metadata: str | None, settings: Mapping[str, str], group: str
    ) -> "Checkpoint":
        """An offset committed by another tool is simply a place to start."""
        if not (metadata or "").startswith('{"freqsketch":'):
            return cls(offset)
        try:
            content = json.loads(metadata or "")
            version = content["freqsketch"]
            if version == VERSION:
                clock, previous, closed = (
                    NEVER if content[name] is None else int(content[name])
                    for name in ("clock", "previous", "closed")
                )
                floors = tuple((int(start), int(time)) for start, time in content["floors"])
                earlier = dict(content["settings"])
                sketching = earlier.pop(SKETCHING, "")
                checkpoint = cls(offset, clock, previous, int(content["read"]), closed, floors, sketching)
        except (ValueError, KeyError, TypeError):
            raise ArgumentError(
                f"the state of `consumer_group` {group} is damaged; use a new group"
            ) from None
        if version != VERSION:
            raise ArgumentError(
                f"`consumer_group` {group} was last used by a newer freqsketch; upgrade this one"
            )
        require_same(earlier, settings, group)
        return checkpoint


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


def _brief(value: str) -> str:
    return value if len(json.dumps(value)) <= _LONGEST_SETTING else f"{value[:8]}…{digest(value)}"


def require_same(earlier: Mapping[str, str], settings: Mapping[str, str], group: str) -> None:
    for name in dict.fromkeys([*settings, *earlier]):
        before, now = earlier.get(name, ""), _brief(settings.get(name, ""))
        if before != now:
            raise ArgumentError(
                f"`consumer_group` {group} was last run with {name} {before or 'unset'}, and now it is "
                f"{now or 'unset'}: go on with the same settings, or use a new group"
            )
