"""What decoding gives: events as columns, the records that were turned away, and the count of both."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...sketches.arrays import Bools, Floats, Ints
from ...sketches.keys import Keys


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

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Ints | Bools | slice) -> "Events":
        return Events(
            self.keys.take(rows),
            None if self.values is None else self.values[rows],
            None if self.times is None else self.times[rows],
            None if self.groups is None else self.groups.take(rows),
            self.positions[rows],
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
class Reject:
    """A record that was read and not sketched."""

    origin: str
    """The topic or file."""
    partition: int | None
    position: int
    reason: str
    late: bool = False


@dataclass(frozen=True, slots=True)
class Decoded:
    """Every record given to a decoder is in one of the two."""

    events: Events
    rejects: Sequence[Reject] = ()


@dataclass(frozen=True, slots=True)
class Tally:
    """What became of the records that a run read."""

    sketched: int = 0
    rejected: int = 0
    late: int = 0

    @property
    def read(self) -> int:
        return self.sketched + self.rejected + self.late

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.sketched + other.sketched, self.rejected + other.rejected, self.late + other.late)

    def __str__(self) -> str:
        parts = f"sketched {self.sketched:,} + rejected {self.rejected:,} + late {self.late:,}"
        return f"read {self.read:,} = {parts}"
