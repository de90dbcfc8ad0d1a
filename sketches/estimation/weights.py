"""The weights of a table's rows, calibrated to exact totals, and the variance of a sum over them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .weights_kernels import varying_and_pull

_NEGLIGIBLE = 1e-20
"""A total estimated with less relative variance than this has only rounding to correct."""
_COLLINEAR = 1e-9


class Spread(NamedTuple):
    """The standard error of a sum, and how much it moves for each unit of each calibrated column."""

    deviation: float
    slopes: Floats


class Weights:
    """The weights of rows that are in order of key, and within a key in order of level.

    Calibration is the regression estimator: a sum is corrected by its covariance with each column whose exact
    total is `known`, times that column's error. It is linear in the rows, so it only changes their weights.

    A row may stand for several `copies` of itself, each of another key.

    Attributes:
        plain: the weights from the sampling rates alone.
        calibrated: the weights under which each known column adds up to its total.
    """

    def __init__(
        self,
        row_keys: Ints,
        plain: Floats,
        known: Sequence[tuple[Floats, float]] = (),
        copies: Floats | float = 1.0,
    ) -> None:
        self._row_keys, self._copies, self.plain, self.calibrated = row_keys, copies, plain, plain
        self._totals = np.array([total or 1.0 for _, total in known])
        if not known:
            return
        shares = np.array([column for column, _ in known]) / self._totals[:, None]
        errors = (shares * (plain * copies)).sum(axis=1) - [total > 0 for _, total in known]
        varying, self._pulls = map(np.array, zip(*map(self._varying_and_pull, shares), strict=True))
        self._inverse = _inverse(np.einsum("ir,jr->ij", self._pulls, varying))
        self.calibrated = plain - np.einsum("i,ir->r", self._inverse @ errors, self._pulls)

    def sum(self, values: Floats) -> float:
        return float((values * self.calibrated * self._copies).sum())

    def spread(self, values: Floats) -> Spread:
        """Of Σ calibrated · values: the variance that the known columns leave unexplained."""
        scale, slopes = float(np.abs(values).max(initial=0)), np.zeros(len(self._totals))
        if scale == 0:
            return Spread(0.0, slopes)
        varying, pull = self._varying_and_pull(values / scale)  # so that no square overflows
        variance = float((pull * varying).sum())
        if len(slopes):
            covariances = np.einsum("ir,r->i", self._pulls, varying)
            slopes = self._inverse @ covariances
            variance -= float(slopes @ covariances)
        return Spread(scale * math.sqrt(max(variance, 0.0)), slopes * (scale / self._totals))

    def _varying_and_pull(self, values: Floats) -> tuple[Floats, Floats]:
        """The first is that of all a row's copies."""
        varying, pull = varying_and_pull(self._row_keys, self.plain, values)
        varying *= self._copies
        return varying, pull


def telescoping(row_keys: Ints, rates: Floats) -> tuple[Ints, Floats]:
    """Of rows in order of level: their order by key, and each one's rate less that of its key's next."""
    order = row_keys.argsort(kind="stable")
    is_last, rates = np.diff(row_keys[order], append=-1) != 0, rates[order]
    return order, rates - np.where(is_last, 0, np.roll(rates, -1))


def _inverse(covariances: Floats) -> Floats:
    """A pseudo-inverse, which passes over a column that does not vary and one that repeats another."""
    variances = covariances.diagonal()
    scales = np.where(variances > _NEGLIGIBLE, np.maximum(variances, _NEGLIGIBLE) ** -0.5, 0.0)
    scaling: Floats = np.outer(scales, scales)
    if len(scales) == 1:
        return scaling
    return scaling * np.linalg.pinv(covariances * scaling, _COLLINEAR, hermitian=True)
