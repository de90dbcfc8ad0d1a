"""Where a partition is resumed, and its stored form in a consumer group's commit metadata."""

import base64
import hashlib
import json
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

from ....sketches.errors import ArgumentError
from .clock_kernels import NEVER

PLAIN_VERSION, PACKED_VERSION = 2, 3
METADATA_BYTES = 1024
"""The most that Event Hubs stores with an offset. Apache Kafka's default is 4,096."""
SKETCHING = "settings"
"""The name under which the sketches' settings are stored among the reader's."""

_MOST_FLOORS = 4000
_UNPACKED_BYTES = 1 << 20
_LONGEST_SETTING, _SHORT_SETTING = 100, 24
_ABRIDGED = re.compile(r".{0,8}…[0-9a-f]{12}", re.DOTALL)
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
    """At most `METADATA_BYTES`: plain if that fits, and otherwise packed.

    If that is too long as well, more settings are abridged, and then the oldest floors are left out.
    """
    content = _content(checkpoint, header, _LONGEST_SETTING)
    if len(text := _json({"freqsketch": PLAIN_VERSION} | content)) <= METADATA_BYTES:
        return text
    if len(text := _pack(content)) > METADATA_BYTES:
        content = _content(checkpoint, header, _SHORT_SETTING)
        while len(text := _pack(content)) > METADATA_BYTES and (floors := content.get("floors")):
            content["floors"] = floors[len(floors) // 8 + 1 :]
    return text


def _content(checkpoint: Checkpoint, header: Header | None, longest: int) -> dict[str, Any]:
    times = (
        None if time == NEVER else time for time in (checkpoint.closed, checkpoint.clock, checkpoint.previous)
    )
    settings = header.settings if header else {}
    optional = {
        "floors": checkpoint.floors[-_MOST_FLOORS:],
        "lead": checkpoint.lead,
        "provisional": checkpoint.provisional,
        "owner": header and header.owner,
        "stretch": header and header.stretch,
        "timing": header and header.timing,
        "settings": {name: _brief(value, longest) for name, value in settings.items() if value},
    }
    return {"at": [checkpoint.read, *times]} | {name: value for name, value in optional.items() if value}


def _json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, separators=(",", ":"))


def _pack(content: dict[str, Any]) -> str:
    """The floors become two lists of differences, of offsets and of times, which deflate well."""
    columns = zip(*content.get("floors", ()), strict=True)
    steps = [[later - earlier for earlier, later in pairwise((0, *column))] for column in columns]
    packed = zlib.compress(_json(content | {"floors": steps}).encode(), 9)
    return _json({"freqsketch": PACKED_VERSION, "packed": base64.b64encode(packed).decode()})


def _unpack(packed: str) -> dict[str, Any]:
    inflater = zlib.decompressobj()
    content = dict(json.loads(inflater.decompress(base64.b64decode(packed), _UNPACKED_BYTES)))
    if not inflater.eof:
        raise ValueError("its checksum is missing")
    return content | {"floors": list(zip(*map(accumulate, content["floors"]), strict=True))}


def decode(offset: int, metadata: str | None, group: str) -> tuple[Checkpoint, Header]:
    """An offset committed by another tool is simply a place to start."""
    if not (metadata or "").startswith('{"freqsketch":'):
        return Checkpoint(offset), Header()
    try:
        content = json.loads(metadata or "")
        if (version := content["freqsketch"]) == 1:
            content["at"] = [content[name] for name in ("read", "closed", "clock", "previous")]
        elif version == PACKED_VERSION:
            content = _unpack(content["packed"])
        if version in (1, PLAIN_VERSION, PACKED_VERSION):
            return _checkpoint(offset, content), Header(
                int(content.get("owner", 0)),
                dict(content.get("settings", {})),
                str(content.get("stretch", "")),
                str(content.get("timing", "")),
            )
    except (ValueError, KeyError, TypeError, zlib.error):
        raise ArgumentError(f"the state of `consumer_group` {group} is damaged; use a new group") from None
    raise ArgumentError(f"`consumer_group` {group} was last used by a newer freqsketch; upgrade this one")


def _checkpoint(offset: int, content: dict[str, Any]) -> Checkpoint:
    read, closed, clock, previous = (NEVER if value is None else int(value) for value in content["at"])
    floors = tuple((int(start), int(time)) for start, time in content.get("floors", ()))
    lead, provisional = int(content.get("lead", 0)), bool(content.get("provisional"))
    return Checkpoint(offset, clock, previous, read, closed, floors, lead, provisional)


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:12]


def _brief(value: str, longest: int = _LONGEST_SETTING) -> str:
    """A long value as its start and a digest. One that a commit has abridged already stays as it is."""
    fits = len(json.dumps(value)) <= longest or _ABRIDGED.fullmatch(value)
    return value if fits else f"{value[:8]}…{digest(value)}"


def changed(earlier: Mapping[str, str], settings: Mapping[str, str]) -> list[str]:
    names = dict.fromkeys([*settings, *earlier])
    return [name for name in names if _brief(earlier.get(name, ""), 0) != _brief(settings.get(name, ""), 0)]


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
