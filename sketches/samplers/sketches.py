"""The two-pass samplers, each as its first pass."""

from numbers import Real
from typing import Any

from ..errors import ArgumentError, whole_number
from ..sample import Design
from .body import Body
from .cap_grid import CapGrid
from .chooser import Chooser
from .count_sketch import CountSketch
from .first_pass import FirstPass
from .lowest_draws import LowestScores
from .scoring import Capped, Logarithmic, Power, Priority

MAX_COUNT_SKETCH_SIZE = 1 << 16  # its counters then take 117 MB


class PpsworSketch(FirstPass):
    """A sample of `size` keys in proportion to their frequencies (ℓ1), without replacement.

    The estimate of the total of any set of keys has a variance of at most that total × W / (size − 1).

    >>> keys = [f"user-{i % 50}" for i in range(1000)]
    >>> first = PpsworSketch(size=20, shard=0)
    >>> first.update(keys)
    >>> second = first.second_pass()
    >>> second.update(keys)
    >>> sample = second.sample()
    >>> len(sample), set(sample.frequencies.tolist())
    (20, {20.0})
    """

    kind = "ppswor"

    def __init__(self, size: int = 4096, seed: int = 0, *, shard: int | None = None) -> None:
        super().__init__(size, seed, shard)

    def _new_chooser(self) -> Chooser:
        return LowestScores(self.size, Power(1))


class PrioritySketch(FirstPass):
    """An ℓ1 sample with priority ranks, in which keys above a threshold are as good as certain.

    Its variance is a little below PPSWOR's. The passes hold 5 × `size` keys.
    """

    kind = "priority"

    def __init__(self, size: int = 4096, seed: int = 0, *, shard: int | None = None) -> None:
        super().__init__(size, seed, shard)

    def _new_chooser(self) -> Chooser:
        return LowestScores(self.size, Priority())


class LpSketch(FirstPass):
    """A sample by frequency^p, for 0 < p ≤ 2: `size` keys, or `size` draws with `replacement`.

    Above p = 1 the passes hold 2 to 4 kB of counters for each sampled key, once there are many keys.
    """

    kind = "lp"

    def __init__(
        self,
        size: int = 1024,
        seed: int = 0,
        *,
        p: float = 2,
        replacement: bool = False,
        shard: int | None = None,
    ) -> None:
        self._p, self._replacement = _number("p", p, 0, 2), bool(replacement)
        if self._p > 1:
            whole_number("size", size, 1, MAX_COUNT_SKETCH_SIZE)
        super().__init__(size, seed, shard)

    def _new_chooser(self) -> Chooser:
        if self._p > 1:
            return CountSketch(self.size, self._p, self._replacement)
        return LowestScores(self.size, Power(self._p, self._replacement))

    @property
    def _design(self) -> Design:
        return Design(self._p, self.size, self._replacement)

    def _options(self) -> dict[str, float | bool]:
        return {"p": self._p, "replacement": self._replacement}

    @classmethod
    def _read_options(cls, body: Body) -> dict[str, Any]:
        return {"p": body.scalar("p", float), "replacement": body.scalar("replacement", bool)}


class ConcaveSketch(FirstPass):
    """A sample by a concave sublinear function: min(w, `cap`), ln(1 + w) with `log`, or w^`root`.

    With none of these it is multi-objective: it serves all such functions, each with a part of `size`.
    """

    kind = "concave"

    def __init__(
        self,
        size: int = 4096,
        seed: int = 0,
        *,
        cap: float | None = None,
        log: bool = False,
        root: float | None = None,
        shard: int | None = None,
    ) -> None:
        self._cap = None if cap is None else _number("cap", cap, 1e-100, 1e100)
        self._root = None if root is None else _number("root", root, 0, 1)
        self._log = bool(log)
        if len(self._options()) > 1:
            raise ArgumentError(
                "a concave sketch takes one of cap, log and root; with none it serves them all"
            )
        super().__init__(size, seed, shard)

    def _new_chooser(self) -> Chooser:
        if self._cap is not None:
            return LowestScores(self.size, Capped(self._cap))
        if self._root is not None:
            return LowestScores(self.size, Power(self._root))
        return LowestScores(self.size, Logarithmic()) if self._log else CapGrid(self.size)

    @property
    def _design(self) -> None:
        return None

    def _options(self) -> dict[str, float | bool]:
        given = {"cap": self._cap, "log": self._log, "root": self._root}
        return {name: value for name, value in given.items() if value}

    @classmethod
    def _read_options(cls, body: Body) -> dict[str, Any]:
        kinds: dict[str, Any] = {"cap": float, "log": bool, "root": float}
        return {name: body.scalar(name, kind) for name, kind in kinds.items() if name in body}


def _number(name: str, value: object, above: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not (above < value <= most):  # type: ignore[operator]
        raise ArgumentError(
            f"the option {name} must be a number above {above:g} and at most {most:g}, not {value!r:.40}"
        )
    return float(value)
