"""The textbook formulas for inequality."""

import numpy as np


def gini(frequencies):
    rising, count = np.sort(frequencies), len(frequencies)
    return float((2 * np.arange(1, count + 1) - count - 1) @ rising / (count * rising.sum()))


def top_share(frequencies, share):
    lorenz = np.append(0, np.sort(frequencies)[::-1].cumsum())
    return float(np.interp(share * len(frequencies), np.arange(len(lorenz)), lorenz) / lorenz[-1])
