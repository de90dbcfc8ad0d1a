"""ℓp samples, without and with replacement, from scores that are Exp(frequency^p).

Scores and rates are logarithms here, since frequency^p need not fit a float.
"""

import heapq
import math

import numpy as np

from ..arrays import Floats, Hashes, Ints
from ..hashing import ranks
from ..key_table import at_rows
from .bottom_k import lowest, thresholds
from .chooser import Inclusion, Weighted
from .draw_kernels import remix

_GAPS = 1 << 20  # the stream of a key's hash that seeds the gaps between arrivals


def power_inclusion(
    p: float, replacement: bool, size: int, scores: Floats, counted: Weighted, rows: Ints, frequencies: Floats
) -> Inclusion:
    """The fate of keys with these `frequencies`, which are at `rows` of `counted` and its `scores`."""
    own = at_rows(scores, rows, np.inf)
    if replacement:
        held, others = _arrival_thresholds(size, scores, p * np.log(counted.values), counted.hashes)
        limits = at_rows(held, rows, others)
    else:
        limits = thresholds(scores, own, size)
    return Inclusion(own < limits, chance_of_log(limits + p * np.log(frequencies)))


def chance_of_log(log_limit: Floats) -> Floats:
    """The probability that Exp(1) is below the limit."""
    with np.errstate(over="ignore"):
        return -np.expm1(-np.exp(log_limit))


def _arrival_thresholds(draws: int, scores: Floats, rates: Floats, hashes: Hashes) -> tuple[Floats, float]:
    """For each key, and then for any key not given, the time of arrival number `draws` of all other keys.

    A key's score is the first arrival of a Poisson process at its rate. The first arrivals of all the
    processes together are independent draws in proportion to the rates, so their sum is never needed. A key
    is drawn just when it arrives before the others have filled the sample.
    """
    limits = np.full(len(scores), np.inf)
    if len(scores) <= draws:
        return limits, np.inf
    first = lowest(scores, hashes, draws + 1)
    queue = sorted(zip(scores[first].tolist(), first.tolist(), strict=True))
    seeds = np.arange(2 * draws, dtype=np.uint64)
    seeds += remix(hashes[[queue[0][1]]], _GAPS)
    gaps = np.log(-np.log(ranks(remix(seeds, 1)))).tolist()
    times: list[float] = []
    arrivals: dict[int, list[int]] = {}
    most = 0
    # No threshold needs more than `draws` arrivals of one key, so this ends within 2 × draws steps.
    while len(times) - most < draws:
        time, row = heapq.heappop(queue)
        places = arrivals.setdefault(row, [])
        places.append(len(times))
        most = max(most, len(places))
        if len(places) < draws:
            heapq.heappush(queue, (_log_sum(time, gaps[len(times)] - rates[row]), row))
        times.append(time)
    limits[:] = times[draws - 1]
    for row, places in arrivals.items():
        last = draws - 1
        for place in places:
            last += place <= last
        limits[row] = times[last]
    return limits, times[draws - 1]


def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))
