"""Turns keys into their advice and their sampling weights, and notices when the answers change."""

import numpy as np

from ..arrays import Floats, Hashes
from ..errors import ArgumentError
from ..keys import Keys
from ..statistics import StatisticLike, as_statistic
from .lookup import Lookup
from .parts import Advised
from .sources import AdviceLike, AdviceTable, as_advice, shown_key


class Advisor:
    """The advice a together with the function f that a sketch samples by."""

    def __init__(self, advice: AdviceLike, statistic: StatisticLike, seed: int) -> None:
        self._f = as_statistic(statistic)
        if not self._f.is_sum:
            raise ArgumentError(
                f"cannot sample by {self._f}: use total for entropy and shares, and a moment for top keys"
            )
        self._advice, self._seed = as_advice(advice), seed
        self.identity, self.statistic = self._advice.identity, str(self._f)

    def lookup(self) -> Lookup | None:
        """Only a table has one. Its answers cannot change, so they need no checks."""
        return self._advice.lookup(self._seed, self._f) if isinstance(self._advice, AdviceTable) else None

    def is_same(self, other: "Advisor | None") -> bool:
        return other is not None and self._advice is other._advice and self._f == other._f

    def advise(self, keys: Keys, hashes: Hashes) -> tuple[Floats, Floats]:
        """a and f(a) for each key."""
        return self._advice.advise(keys, hashes, self._seed, self._f)


def disagreement(held: Advised, advice: Floats, weights: Floats) -> str:
    """Names a key for which other answers differ from those held; empty when none does."""
    # Powers and logarithms may differ in the last digit between machines, which moves no key past another.
    differs = (held.advice != advice) | (np.abs(held.weights - weights) > 1e-9 * weights)
    if not differs.any():
        return ""
    row = int(differs.argmax())
    key = shown_key(held.keys, row)
    if held.advice[row] != advice[row]:
        return f"the key {key} was predicted {held.advice[row]:.9g} and {advice[row]:.9g}"
    return f"the statistic weighs the key {key} as {held.weights[row]:.9g} and {weights[row]:.9g}"
