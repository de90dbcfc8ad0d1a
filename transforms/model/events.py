"""What decoding gives: events as columns, the records that were turned away, and the count of both."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sketches.arrays import Bools, Floats, Ints
from ...sketches.keys import Keys
from .rejects import Reject as Reject
from .rejects import Rejects

NO_TIME = -(2**62)
"""The time of a filtered record that has no valid one."""

Timeline = tuple[Ints, Ints | None]
"""The positions and times, in order, of the records that move event time."""


@dataclass(frozen=True, slots=True)
class Events:
    """Valid events, in the order read. A column that the job does not use is None."""

    keys: Keys
    values: Floats | None
    times: Ints | None
    """Microseconds since the epoch, UTC."""
    groups: Keys | None
    positions: Ints
    """Each event's offset in its partition, or its line or row in its file, counted from 1."""
    ordinals: Ints | None = None
    """If records may share a position, as those of one message do: their numbers in the order read."""

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Ints | Bools | slice) -> "Events":
        return Events(
            self.keys.take(rows),
            None if self.values is None else self.values[rows],
            None if self.times is None else self.times[rows],
            None if self.groups is None else self.groups.take(rows),
            self.positions[rows],
            None if self.ordinals is None else self.ordinals[rows],
        )

    def packed(self) -> "Events":
        """A copy whose keys and groups hold on to no larger buffer."""
        return replace(
            self, keys=self.keys.packed(), groups=None if self.groups is None else self.groups.packed()
        )

    @staticmethod
    def concat(parts: Sequence["Events"]) -> "Events":
        """One or more parts that have the same columns, end to end."""
        values = [part.values for part in parts if part.values is not None]
        times = [part.times for part in parts if part.times is not None]
        groups = [part.groups for part in parts if part.groups is not None]
        return Events(
            Keys.concat([part.keys for part in parts]),
            np.concatenate(values) if values else None,
            np.concatenate(times) if times else None,
            Keys.concat(groups) if groups else None,
            np.concatenate([part.positions for part in parts]),
        )


@dataclass(frozen=True, slots=True)
class Filtered:
    """The records that `where` left out, in the order read. They still show how far event time has come."""

    positions: Ints
    times: Ints | None
    ordinals: Ints | None = None
    among: Timeline | None = None
    """That of all the records that they were taken from, if it is at hand and every time in it is valid."""

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Bools | slice) -> "Filtered":
        times, ordinals = (None if own is None else own[rows] for own in (self.times, self.ordinals))
        return Filtered(self.positions[rows], times, ordinals)


@dataclass(frozen=True, slots=True)
class Decoded:
    """What a decoder made of some records. Each is an event, a reject, or filtered."""

    events: Events
    rejects: Sequence[Reject] = ()
    filtered: Filtered | None = None
    absent: Mapping[str, str] | None = None
    """With expressions: the fields that look misspelt, each with a hint. None if the records cannot tell."""
    others: tuple["Decoded", ...] = ()
    """With several views, the above is the first one's, and these are the same records in the others."""

    @staticmethod
    def of_views(views: Sequence["Decoded"]) -> "Decoded":
        return replace(views[0], others=tuple(views[1:])) if len(views) > 1 else views[0]

    @property
    def views(self) -> tuple["Decoded", ...]:
        return (replace(self, others=()), *self.others) if self.others else (self,)

    def in_each_view(self, change: Callable[["Decoded"], "Decoded"]) -> "Decoded":
        return Decoded.of_views([change(view) for view in self.views])

    @property
    def tally(self) -> "Tally":
        return Tally(len(self.events), len(self.rejects), filtered=len(self.filtered or ()))

    def timeline(self) -> Timeline:
        """That of the records that some view has as an event, or has filtered."""
        fullest = min((self, *self.others), key=lambda view: (len(view.rejects), len(view.filtered or ())))
        if not self.others or not fullest.rejects or fullest.events.times is None:
            return fullest._own_timeline()
        return _timeline([part for view in self.views for part in view._timed()])

    def _own_timeline(self) -> Timeline:
        events, filtered = self.events, self.filtered
        if filtered and filtered.among and len(filtered.among[0]) == len(events) + len(filtered):
            return filtered.among
        parts = self._timed()
        return _timeline(parts) if len(parts) > 1 else (events.positions, events.times)

    def _timed(self) -> list[Events | Filtered]:
        events, filtered = self.events, self.filtered
        if not filtered or events.times is None or filtered.times is None:
            return [events]
        untimed = filtered.times == NO_TIME
        return [events, filtered.take(~untimed) if untimed.any() else filtered]

    def placed(self, positions: Ints) -> "Decoded":
        """The same with each position, which is so far the record's number, looked up in `positions`."""
        events, rejects, filtered = self.events, Rejects.of(self.rejects), self.filtered
        return replace(
            self,
            events=replace(events, positions=positions[events.positions], ordinals=events.positions),
            rejects=rejects.changed(
                lambda one: replace(one, position=int(positions[one.position])), positions[rejects.positions]
            ),
            filtered=filtered and Filtered(positions[filtered.positions], filtered.times, filtered.positions),
        )

    def cut(self, position: int) -> tuple["Decoded", "Decoded"]:
        """The records before `position`, and the others. The rejects must be in order."""
        heads, tails = zip(*(view._own_cut(position) for view in self.views), strict=True)
        return Decoded.of_views(heads), Decoded.of_views(tails)

    def _own_cut(self, position: int) -> tuple["Decoded", "Decoded"]:
        events, rejects, filtered = self.events, self.rejects, self.filtered
        rows = int(np.searchsorted(events.positions, position))
        before = int(np.searchsorted(Rejects.of(rejects).positions, position))
        left_out = int(np.searchsorted(filtered.positions, position)) if filtered else 0
        return (
            Decoded(events.take(slice(rows)), rejects[:before], filtered and filtered.take(slice(left_out))),
            Decoded(
                events.take(slice(rows, None)),
                rejects[before:],
                filtered and filtered.take(slice(left_out, None)),
            ),
        )


def _timeline(parts: Sequence[Events | Filtered]) -> tuple[Ints, Ints]:
    """The positions and times of these records, in order, and each record once."""
    ordinals = np.concatenate([part.positions if part.ordinals is None else part.ordinals for part in parts])
    order = ordinals.argsort(kind="stable")
    if len(parts) > 2 or isinstance(parts[1], Events):  # they are of several views
        order = order[np.diff(ordinals[order], prepend=-1) != 0]
    times = np.concatenate([part.times for part in parts if part.times is not None])
    return np.concatenate([part.positions for part in parts])[order], times[order]


@dataclass(frozen=True, slots=True)
class Tally:
    """What became of the records that a run read."""

    sketched: int = 0
    rejected: int = 0
    late: int = 0
    filtered: int = 0

    @property
    def read(self) -> int:
        return self.sketched + self.rejected + self.late + self.filtered

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.sketched + other.sketched,
            self.rejected + other.rejected,
            self.late + other.late,
            self.filtered + other.filtered,
        )

    def __str__(self) -> str:
        return self.line()

    def line(self, filtering: bool = False) -> str:
        """A job's closing line. One that is `filtering` gives that count even if it is 0."""
        parts = f"sketched {self.sketched:,} + rejected {self.rejected:,} + late {self.late:,}"
        filtered = f" + filtered {self.filtered:,}" if filtering or self.filtered else ""
        return f"read {self.read:,} = {parts}{filtered}"
