"""What the first passes of all two-pass samplers share."""

import hashlib
import secrets
import struct
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..arrays import Floats
from ..envelope import Header, State
from ..errors import ArgumentError, MergeError, whole_number
from ..keys import Keys
from ..sample import Design, Sample
from .body import Body
from .chooser import Chooser, joined, pieces
from .draw_kernels import checksum
from .second_pass import KeyChoice, SecondPass


class FirstPass(KeyChoice):
    """A sketch that chooses keys. `second_pass` then sums their exact frequencies from the same events.

    Random draws must be independent between the parts that are merged, so they are fresh at every update. To
    repeat a run, give each part its own `shard` number: its draws then follow from the seed and the shard.
    """

    passes = 2

    def __init__(self, size: int, seed: int, shard: int | None) -> None:
        super().__init__(size, seed)
        self._shard = None if shard is None else whole_number("shard", shard, 0, 2**63 - 1)
        self._checksum = 0  # of the events, whatever their order; the second pass must arrive at the same
        self._chooser = self._new_chooser()
        self._shards_drawn: set[int] = set()

    @abstractmethod
    def _new_chooser(self) -> Chooser: ...

    @property
    def _design(self) -> Design | None:
        """Which ℓq sample this is, if it is one."""
        return Design(1.0, self.size)

    def _options(self) -> dict[str, float | bool]:
        """The keyword arguments that tell this method from the others of its kind."""
        return {}

    @classmethod
    def _read_options(cls, body: Body) -> dict[str, Any]:
        return {}

    @property
    def method(self) -> str:
        """The kind with its options, as in `lp:p=1.5,replacement`."""
        words = [
            name if value is True else f"{name}={repr(value).removesuffix('.0')}"
            for name, value in self._options().items()
            if value is not False
        ]
        return f"{self.kind}:{','.join(words)}" if words else self.kind

    def second_pass(self) -> SecondPass:
        """An empty sketch for the same events again, in any order and split. Call it once all are merged."""
        return SecondPass(self)

    def _repr_html_(self) -> None:
        """It has no sample to show."""

    def sample(self) -> Sample:
        raise ArgumentError(
            f"the first pass of {self.method} has no frequencies yet: give the same events to its "
            "second_pass(), and sample that"
        )

    @property
    def nbytes(self) -> int:
        return self._chooser.nbytes

    def _update(self, keys: Keys, values: Floats | None) -> None:
        if self._shard is not None and self._chooser.uses_draws:
            self._shards_drawn.add(self._shard)
        for piece, events in enumerate(pieces(keys, values, self.seed)):
            self._checksum = joined(self._checksum, checksum(events.hashes, events.values))
            self._chooser.add(events, self._entropy(piece))

    def _entropy(self, piece: int) -> int:
        if self._shard is None:
            return secrets.randbits(63)
        # The event count grows with every update, so a shard never repeats its draws.
        place = struct.pack("<4q", self.seed, self._shard, self.events, piece)
        return int.from_bytes(hashlib.sha256(place).digest()[:8], "little") >> 1

    def _merge(self, other: Self) -> None:
        self._require_same("method", self.method, other.method)
        if shared := self._shards_drawn & other._shards_drawn:
            raise MergeError(
                f"cannot merge two first passes that both drew as shard {min(shared)}: their random draws "
                "are not independent; give each part its own `shard`, or none"
            )
        self._chooser.merge(other._chooser)
        self.size = self._chooser.size
        self._checksum = joined(self._checksum, other._checksum)
        self._shards_drawn |= other._shards_drawn

    def _compact(self, size: int) -> Self:
        twin = self.copy()
        twin.size = size
        twin._chooser.shrink(size)
        return twin

    def _state(self) -> State:
        return {
            **self._options(),
            **self._chooser.state(),
            **({} if self._shard is None else {"shard": self._shard}),
            "shards_drawn": np.array(sorted(self._shards_drawn), np.int64),
            "checksum": self._checksum,
        }

    @classmethod
    def _from_state(cls, header: Header, state: Mapping[str, Any]) -> Self:
        body = Body(header, state)
        shard = body.count("shard") if "shard" in body else None
        sketch = cls(header.size, header.seed, shard=shard, **cls._read_options(body))
        sketch._checksum = body.count("checksum")
        sketch._shards_drawn = set(body.column("shards_drawn", np.int64).tolist())
        sketch._chooser.load(body)
        return sketch
