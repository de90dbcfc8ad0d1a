"""Where a partition is resumed, and its stored form in a consumer group's commit metadata."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ....sketches.errors import ArgumentError
from .clock_kernels import NEVER

VERSION = 2
SKETCHING = "settings"
"""The name under which the sketches' settings are stored among the reader's."""

# Brokers accept 4,096 bytes of metadata unless they are told otherwise.
_MOST_FLOORS = 60
_LONGEST_SETTING = 100
# Its offsets say what is written only for these windows, and for these topics.
_FIXED = ("topics", "`window`", "`slide`", "`time`", "`timezone`")
START_OVER = "start a new group, with another place for its `sketches`"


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
    """Every window that ends by this time is written, and so are its amendments from before `read`."""
    floors: tuple[tuple[int, int], ...] = ()
    """From each of these offsets on, the job's watermark was at this time, ahead of the partition's own."""
    lead: int = 0
    """How far ahead of the wall clock its recent records were stamped, at most."""
    provisional: bool = False
    """Whether it was stored only to claim the group, by a run that had nothing to resume."""


@dataclass(frozen=True, slots=True)
class Header:
    """What a commit says only with each topic's first partition, so that thousands fit one commit."""

    owner: int = 0
    """The number of the run that made it. A later run has a higher one."""
    settings: Mapping[str, str] = field(default_factory=dict)
    """What the next run must match."""
    stretch: str = ""
    """The name of the offsets that a run without windows began to read, until it has committed them."""
    timing: str = ""
    """A digest of how records get their times. Only runs whose sketches have coverage commit one."""


def encode(checkpoint: Checkpoint, header: Header | None = None) -> str:
    times = (
        None if time == NEVER else time for time in (checkpoint.closed, checkpoint.clock, checkpoint.previous)
    )
    optional = {
        "floors": checkpoint.floors[-_MOST_FLOORS:],
        "lead": checkpoint.lead,
        "provisional": checkpoint.provisional,
        "owner": header and header.owner,
        "stretch": header and header.stretch,
        "timing": header and header.timing,
        "settings": header and {name: _brief(value) for name, value in header.settings.items() if value},
    }
    content = {"freqsketch": VERSION, "at": [checkpoint.read, *times]}
    return json.dumps(
        content | {name: value for name, value in optional.items() if value}, separators=(",", ":")
    )


def decode(offset: int, metadata: str | None, group: str) -> tuple[Checkpoint, Header]:
    """An offset committed by another tool is simply a place to start."""
    if not (metadata or "").startswith('{"freqsketch":'):
        return Checkpoint(offset), Header()
    try:
        content = json.loads(metadata or "")
        if content["freqsketch"] == 1:
            content["at"] = [content[name] for name in ("read", "closed", "clock", "previous")]
        if content["freqsketch"] in (1, VERSION):
            return _checkpoint(offset, content), Header(
                int(content.get("owner", 0)),
                dict(content.get("settings", {})),
                str(content.get("stretch", "")),
                str(content.get("timing", "")),
            )
    except (ValueError, KeyError, TypeError):
        raise ArgumentError(f"the state of `consumer_group` {group} is damaged; use a new group") from None
    raise ArgumentError(f"`consumer_group` {group} was last used by a newer freqsketch; upgrade this one")


def _checkpoint(offset: int, content: dict[str, Any]) -> Checkpoint:
    read, closed, clock, previous = (NEVER if value is None else int(value) for value in content["at"])
    floors = tuple((int(start), int(time)) for start, time in content.get("floors", ()))
    lead, provisional = int(content.get("lead", 0)), bool(content.get("provisional"))
    return Checkpoint(offset, clock, previous, read, closed, floors, lead, provisional)


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


def _brief(value: str) -> str:
    return value if len(json.dumps(value)) <= _LONGEST_SETTING else f"{value[:8]}…{digest(value)}"


def changed(earlier: Mapping[str, str], settings: Mapping[str, str]) -> list[str]:
    names = dict.fromkeys([*settings, *earlier])
    return [name for name in names if earlier.get(name, "") != _brief(settings.get(name, ""))]


def require_same(
    earlier: Mapping[str, str], settings: Mapping[str, str], group: str, *, may_change: bool = False
) -> None:
    for name in sorted(changed(earlier, settings), key=lambda name: name not in _FIXED):
        if name in _FIXED or not may_change:
            before, now = earlier.get(name) or "unset", _brief(settings.get(name, "")) or "unset"
            remedy = START_OVER if name in _FIXED else "give `change_settings` to go on under the new ones"
            raise ArgumentError(
                f"`consumer_group` {group} was last run with {name} {before}, and now it is {now}: "
                f"keep the same settings, or {remedy}"
            )
