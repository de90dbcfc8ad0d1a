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
    keys = 0
    for row in range(len(row_keys)):
        keys = max(keys, row_keys[row] + 1)
    certain, key_weights, wholes = np.empty(keys), np.zeros(keys), np.zeros(keys)
    varying, pull = np.empty(len(values)), np.empty(len(values))
    for row in range(len(values)):  # Three passes without a branch are quicker than one key by key.
        key_weights[np.uint64(row_keys[row])] += weights[row]
        certain[np.uint64(row_keys[len(values) - 1 - row])] = values[len(values) - 1 - row]
    for row in range(len(values)):
        key = np.uint64(row_keys[row])
        varying[row] = values[row] - certain[key] * (key_weights[key] == 1)
        wholes[key] += weights[row] * varying[row]
    for row in range(len(values)):
        pull[row] = weights[row] * (wholes[np.uint64(row_keys[row])] - varying[row])
    return varying, pull
