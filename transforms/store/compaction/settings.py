"""The settings of a compaction, and the tiers that they make of a folder."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from ....sketches.errors import ArgumentError, MergeError
from ...model.calendar import CalendarWindows, as_windows, parse_window, usual_length
from ...model.clock import DAY, MINUTE, format_duration, format_instant, parse_duration, parse_instant
from ...model.windows import Window, Windows
from ..tiers import tier_name, tier_windows

GRACE = 10 * MINUTE
_A_YEAR = parse_instant("2026-01-01"), 400 * DAY


class Keep(NamedTuple):
    """A length of window, and for how long after its end a window is kept; None is for ever."""

    windows: Windows
    age: int | None


def parse_keeps(texts: Iterable[str], timezone: str | None, *, lenient: bool = False) -> tuple[Keep, ...]:
    """From the shortest windows to the longest. Unless `lenient`, a `timezone` must have a use."""
    keeps = sorted((_parse_keep(text, timezone) for text in texts), key=lambda keep: keep.windows.length)
    if timezone and not lenient and not any(isinstance(keep.windows, CalendarWindows) for keep in keeps):
        raise ArgumentError("`timezone` needs `keep` day, week or month; other windows follow UTC")
    for finer, coarser in pairwise(keeps):
        _require_nesting(finer.windows, coarser.windows)
        if coarser.age is not None and (finer.age is None or finer.age > coarser.age):
            raise ArgumentError(f"`keep` must give {coarser.windows} at least the age of {finer.windows}")
    return tuple(keeps)


def _parse_keep(text: str, timezone: str | None) -> Keep:
    window, colon, age = text.partition(":")
    try:
        parse_window(window)
        return Keep(as_windows(window, None, timezone), parse_duration(age) if colon else None)
    except ArgumentError as error:
        raise ArgumentError(f"`keep` is LENGTH or LENGTH:AGE, as in 1m:2d, not {text!r}: {error}") from None


def _require_nesting(finer: Windows, coarser: Windows) -> None:
    if finer.length == coarser.length:
        raise ArgumentError(f"`keep` has two tiers of one length, {finer} and {coarser}")
    first, length = _A_YEAR
    earliest = coarser.slice_of(first)
    for number in range(earliest, earliest + max(2, min(400, length // coarser.length))):
        if finer.floor(start := coarser.start(number)) != start:
            raise ArgumentError(
                f"in `keep`, each {coarser} must be made of whole windows of {finer}, but one starts at "
                f"{format_instant(start)}: choose a shorter or longer tier in place of {finer}"
            )


@dataclass(frozen=True, kw_only=True)
class Compaction:
    """The settings of `compact`."""

    folder: str
    keeps: tuple[Keep, ...] = ()
    grace: int = GRACE
    """How long a job's file stays after all tiers have its records."""
    forget: tuple[str, ...] = ()
    hash_keys: str | None = None
    dry_run: bool = False

    def __post_init__(self) -> None:
        if not (self.keeps or self.forget):
            raise ArgumentError("say what to do with `keep`, as in 1m:2d and day, or with `forget`")
        if self.folder == "-" or self.folder.startswith("kafka:"):
            raise ArgumentError(f"only a folder is compacted, not {self.folder}: merge its sketches into one")


@dataclass(frozen=True)
class Layout:
    """A folder's layers: the windows as they were stored, and the tiers that are made of them."""

    tiers: tuple[Windows, ...]
    ages: tuple[int | None, ...]
    """That of the stored windows, and then each tier's."""
    longest: Windows

    @classmethod
    def of(cls, settings: Compaction, shortest: int | None, existing: Collection[str]) -> "Layout":
        """The first of `keep` is the stored windows' own, unless some are shorter."""
        keeps = settings.keeps
        first = keeps[0].windows
        is_tier = tier_name(first) in existing or (shortest is not None and shortest < first.length)
        tiers = tuple(keep.windows for keep in keeps[not is_tier :])
        for name in set(existing) - set(map(tier_name, tiers)):
            tier = tier_windows(name)
            zone = f" and `timezone` {tier.zone}" if isinstance(tier, CalendarWindows) else ""
            raise ArgumentError(
                f"{settings.folder} has a tier of {name}, which the settings lack: give `keep` {tier}{zone}, "
                "with a short age if it is no longer wanted"
            )
        return cls(tiers, (*[0] * is_tier, *(keep.age for keep in keeps)), keeps[-1].windows)

    def cutoff(self, now: int) -> int | None:
        """The time by which the windows end that have expired from every layer."""
        if (age := self.ages[-1]) is None:
            return None
        return self.longest.floor(now - age) if self.tiers else now - age

    def check(self, window: Window, origin: str) -> None:
        """Only a single layer can have windows that slide."""
        into = self.tiers[0] if self.tiers else self.longest
        is_held = window.end <= into.earliest(window.start).end
        if not is_held and (self.tiers or usual_length(window) > into.length):
            raise MergeError(
                f"the stored window {window} in {origin} lies in no one window of {tier_name(into)}, and a "
                f"sketch cannot be split: let `keep` begin with {format_duration(usual_length(window))}, "
                "and have no other tier if the windows slide; or move that file away"
            )
