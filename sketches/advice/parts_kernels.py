"""Kernels that turn away most of the keys that a sample by advice does not hold."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Hashes, Ints
from ..compiled import kernel
from ..samplers.draw_kernels import mix

TIE_STREAM = 1


@kernel
def reaching(
    hashes: Hashes,
    advice: Floats,
    weights: Floats,
    least_advice: float,
    tie_break: np.uint64,
    score: float,
    draw: float,
) -> Ints:
    """The rows that may reach a bar. A key's rank stands in for its draw, which is never lower."""
    rows, count = np.empty(len(hashes) + 1, np.int64), 0
    for i in range(len(hashes)):
        rank = np.int64(hashes[i] >> np.uint64(12)) * 2.0**-52
        tied = (advice[i] == least_advice) & (mix(hashes[i], TIE_STREAM) <= tie_break)
        rows[np.uint64(count)] = i
        count += (advice[i] > least_advice) | tied | (rank <= draw) | (rank <= weights[i] * score)
    return rows[:count]


@kernel
def note_best(
    best: NDArray[np.int16], hashes: Hashes, advice: NDArray[np.int16], scores: NDArray[np.int16]
) -> None:
    """Notes, in the row of `best` that each hash falls in, the highest advice and the lowest score."""
    mask = np.uint64(len(best) - 1)
    for i in range(len(hashes)):
        at = hashes[i] & mask
        best[at, 0], best[at, 1] = max(best[at, 0], advice[i]), min(best[at, 1], scores[i])


@kernel
def promising(best: NDArray[np.int16], hashes: Hashes, least_advice: int, score: int, draw: float) -> Ints:
    """The rows whose rank reaches a bar, or whose row of `best` does."""
    rows, count, mask = np.empty(len(hashes) + 1, np.int64), 0, np.uint64(len(best) - 1)
    for i in range(len(hashes)):
        at, rank = hashes[i] & mask, np.int64(hashes[i] >> np.uint64(12)) * 2.0**-52
        rows[np.uint64(count)] = i
        count += (best[at, 0] >= least_advice) | (best[at, 1] <= score) | (rank <= draw)
    return rows[:count]
