"""A table of advice, arranged for one seed and one statistic so that most events need no look-up."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Hashes, Ints
from ..hashing import hash_keys, ranks
from ..key_table import KeyIndex
from ..keys import Keys
from .parts import Bar
from .parts_kernels import note_best, promising

_NEVER = np.iinfo(np.int16).max


class Lookup:
    """An index of an advice table's keys.

    Beside the index it keeps, for each range of hashes, the best advice and score of the keys in it.
    """

    def __init__(self, keys: Keys, advice: Floats, weights: Floats, seed: int) -> None:
        hashes = hash_keys(keys, seed)
        self._index = KeyIndex(keys, hashes)
        self._advice, self._weights = np.append(advice, 0.0), np.append(weights, 0.0)  # row -1: no advice
        self._best = np.tile(np.array([0, _NEVER], np.int16), (1 << max(16, len(keys).bit_length()), 1))
        with np.errstate(divide="ignore", over="ignore"):
            scores = np.where(weights > 0, _coarse(ranks(hashes) / weights), _NEVER)
        note_best(self._best, hashes, _coarse(advice), scores)

    def advise(self, keys: Keys, hashes: Hashes) -> tuple[Floats, Floats]:
        rows = self._index.find(keys, hashes)
        return self._advice[rows], self._weights[rows]

    def shortlist(self, hashes: Hashes, bar: Bar) -> Ints:
        """The rows of all keys that reach the bar, and of some others."""
        advice, score = _coarse(np.array([bar.advice, bar.score])).tolist()
        return promising(self._best, hashes, advice, score + 1, bar.draw)  # one step spare, for rounding


def _coarse(numbers: Floats) -> NDArray[np.int16]:
    """The top 16 bits of each float, which keep the order of those from 0 up, and put −∞ below them."""
    return (numbers.view(np.int64) >> 48).astype(np.int16)
