"""The kernel behind a sum's variance."""

import numpy as np

from ..arrays import Floats, Ints
from ..compiled import kernel


@kernel
def varying_and_pull(row_keys: Ints, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Σ pull · f estimates the covariance of the sums of the varying values and of f.

    They are the values less what was counted for certain: the first row's, for a key that was held without
    sampling. That has no variance, and would drown the rest in rounding.
    """
    varying, pull = np.empty(len(values)), np.empty(len(values))
    first = 0
    while first < len(values):
        end, weight = first + 1, weights[first]
        while end < len(values) and row_keys[end] == row_keys[first]:
            weight += weights[end]
            end += 1
        certain, whole = values[first] if weight == 1 else 0.0, 0.0
        for row in range(first, end):
            varying[row] = values[row] - certain
            whole += weights[row] * varying[row]
        for row in range(first, end):
            pull[row] = weights[row] * (whole - varying[row])
        first = end
    return varying, pull
