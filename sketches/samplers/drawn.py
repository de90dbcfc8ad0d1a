"""A finished two-pass sample: keys, exact frequencies and inclusion probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..envelope import State
from ..hashing import hash_keys, ranks
from ..sample import Design, Sample
from .body import Body, key_columns, require
from .bottom_k import kth_lowest
from .chooser import Weighted
from .draw_kernels import remix

_CURVE_POINTS = 32
_LEAST_PROBABILITY = 1e-150  # so that squared weights stay finite
_CONCAVE_POWER = 0.5  # midway between the concave functions that such a sample serves


def curve_frequencies(frequencies: Floats, events: int, total: float) -> Floats:
    """A geometric grid from the lightest key that is known or likely, up to the total."""
    lightest = float(frequencies.min(initial=total / max(events, 1)))
    with np.errstate(over="ignore"):
        return (
            np.geomspace(lightest, total, _CURVE_POINTS).clip(lightest, total)
            if lightest > 0
            else np.empty(0)
        )


@dataclass(frozen=True)
class Drawn:
    """The rows of a sample, which no longer depend on the first pass.

    Attributes:
        power: the sample favours keys by about frequency^power, which thinning keeps to.
        curve, curve_chances: frequencies, and the probability that a missed key of each had, for intervals.
    """

    rows: Weighted
    probabilities: Floats
    exact: bool
    design: Design | None
    power: float
    curve: Floats
    curve_chances: Floats

    @classmethod
    def of(
        cls,
        rows: Weighted,
        probabilities: Floats,
        exact: bool,
        design: Design | None,
        curve: Floats,
        chances: Floats,
    ) -> "Drawn":
        power = _CONCAVE_POWER if design is None else design.power
        probabilities, chances = (column.clip(_LEAST_PROBABILITY, 1) for column in (probabilities, chances))
        return cls(rows.packed(), probabilities, exact, design, power, curve, chances)

    def sample(self, events: int, total: float) -> Sample:
        return Sample._of_probabilities(
            self.rows.keys,
            self.rows.values.copy(),
            self.probabilities,
            events=events,
            total=total,
            exact=self.exact,
            design=self.design,
            inclusion=self._least_chances,
        )

    def _least_chances(self, frequencies: Floats) -> Floats:
        if not len(self.curve):
            return np.ones(len(frequencies))
        chances: Floats = np.exp(
            np.interp(np.log(frequencies), np.log(self.curve), np.log(self.curve_chances))
        )
        return chances

    def joined(self, other: "Drawn", events: int, total: float) -> "Drawn":
        """The sample of two data sets that share no key, and have these `events` and `total` together."""
        if not len(other.rows.keys) and other.exact:
            return self
        if not len(self.rows.keys) and self.exact:
            return other
        rows, exact = Weighted.concat([self.rows, other.rows]), self.exact and other.exact
        probabilities = np.concatenate((self.probabilities, other.probabilities))
        curve = np.empty(0) if exact else curve_frequencies(rows.values, events, total)
        chances = np.minimum(self._least_chances(curve), other._least_chances(curve))
        return Drawn(rows, probabilities, exact, None, self.power, curve, chances)

    def thinned(self, size: int, events: int, total: float) -> "Drawn":
        """At most `size` rows: a priority sample of these, by frequency^power / probability."""
        count = len(self.rows.keys)
        if count <= size:
            return self
        # Each thinning of a sample meets fewer rows or more events, so it gets bits that no earlier one used.
        bits = remix(remix(self.rows.hashes, events), count)
        scores = np.log(ranks(bits) * self.probabilities) - self.power * np.log(self.rows.values)
        threshold = kth_lowest(scores, size + 1)

        def limited(chances: Floats, frequencies: Floats) -> Floats:
            limits = np.exp(np.minimum(threshold + self.power * np.log(frequencies), 0))
            return np.minimum(chances, limits).clip(_LEAST_PROBABILITY)

        kept, curve = scores < threshold, curve_frequencies(self.rows.values, events, total)
        return replace(
            self,
            rows=self.rows.take(kept).packed(),
            probabilities=limited(self.probabilities, self.rows.values)[kept],
            exact=False,
            design=None,
            curve=curve,
            curve_chances=limited(self._least_chances(curve), curve),
        )

    def state(self) -> State:
        order = np.argsort(self.rows.hashes)
        design = (
            {} if self.design is None else {"draws": self.design.size, "replacement": self.design.replacement}
        )
        return {
            **key_columns(self.rows.keys.take(order)),
            **design,
            "frequencies": self.rows.values[order],
            "probabilities": self.probabilities[order],
            "exact": self.exact,
            "power": self.power,
            "curve": self.curve,
            "curve_probabilities": self.curve_chances,
        }

    @classmethod
    def read(cls, body: Body) -> "Drawn":
        keys, exact, power = body.keys(), body.scalar("exact", bool), body.scalar("power", float)
        require(len(keys) <= body.header.size, "it has more keys than its size")
        rows = Weighted(keys, hash_keys(keys, body.header.seed), body.frequencies(len(keys)))
        points = len(body.column("curve", np.float64))
        probabilities, chances = (
            body.floats("probabilities", len(keys)),
            body.floats("curve_probabilities", points),
        )
        for column in (probabilities, chances):
            require(((column >= _LEAST_PROBABILITY) & (column <= 1)).all(), "a probability is out of range")
        require(0 < power <= 2, "its power is out of range")
        require(not exact or (probabilities == 1).all(), "it claims to be exact, yet left keys to chance")
        design = None
        if "draws" in body:
            design = Design(power, body.count("draws"), body.scalar("replacement", bool))
            require(design.size > 0, "it has no draws")
        return cls(rows, probabilities, exact, design, power, body.floats("curve", points), chances)
