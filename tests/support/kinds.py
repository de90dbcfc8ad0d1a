"""Every kind of sketch, behind the one interface that the generic suites use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest

from freqsketch.sketches.advice.sketch import AdviceSketch
from freqsketch.sketches.advice.sources import AdviceTable
from freqsketch.sketches.canonical import as_keys
from freqsketch.sketches.registry import sketch_class
from freqsketch.sketches.samplers.sketches import ConcaveSketch, LpSketch, PpsworSketch, PrioritySketch


@dataclass(frozen=True)
class Kind:
    name: str
    make: Callable
    """Takes size, seed and shard. Only first passes have a use for the shard."""

    def new(self, size=64, seed=0, shard=0):
        return self.make(size=size, seed=seed, shard=shard)

    @property
    def passes(self):
        return self.new().passes

    def first_sketches(self, parts, size=64, seed=0):
        """One sketch of the first or only pass for each part. A part is (keys, values)."""
        sizes = size if isinstance(size, tuple) else (size,) * len(parts)
        return [fed(self.new(sizes[shard], seed, shard), part) for shard, part in enumerate(parts)]

    def last_sketches(self, parts, size=64, seed=0, carry=None):
        """One sketch for each part, such that their merge can be sampled. `carry` moves a first pass."""
        sketches = self.first_sketches(parts, size, seed)
        if sketches[0].passes == 1:
            return sketches
        empty = merged(map(carry or (lambda sketch: sketch), sketches)).second_pass()
        return [fed(empty.copy(), part) for part in parts]

    def sketch(self, parts, size=64, seed=0):
        return merged(self.last_sketches(parts, size, seed))


def fed(sketch, part):
    sketch.update(*part)
    return sketch


def merged(sketches):
    first, *rest = sketches
    for sketch in rest:
        first.merge(sketch)
    return first


def scattered(frequencies, parts, seed=0):
    """Events in `parts` parts whose keys 0, 1, … have these frequencies, each cut into one to four pieces."""
    random = np.random.default_rng(seed)
    ids = np.repeat(np.arange(len(frequencies)), random.integers(1, 5, len(frequencies)))
    pieces = random.integers(1, 8, len(ids)).astype(float)
    values = pieces * (np.asarray(frequencies, float) / np.bincount(ids, pieces))[ids]
    return [
        (as_keys(ids[rows]), values[rows]) for rows in np.array_split(random.permutation(len(ids)), parts)
    ]


def skewed(count, top=1000.0):
    """Zipf frequencies for the keys 0 to count − 1."""
    return top / np.arange(1, count + 1)


@cache
def rough_advice():
    """Within a factor of 3 of `skewed`, with many ties, and missing for every fifth key beyond 20."""
    ids = np.arange(1000)
    noisy = np.ceil(skewed(1000) * np.random.default_rng(1).uniform(1 / 3, 3, 1000))
    return AdviceTable(ids, np.where((ids > 20) & (ids % 5 == 0), 0, noisy))


def _universal(size, seed, shard):
    return sketch_class("universal")(size=size, seed=seed)


def _advice(size, seed, shard, priority=False):
    heavy, weighted = size // 4, size // 4
    uniform = size - heavy - weighted
    return AdviceSketch(rough_advice(), "moment:2", heavy, weighted, uniform, seed, priority=priority)


KINDS = [
    Kind("universal", _universal),
    Kind("advice", _advice),
    Kind("advice:priority", partial(_advice, priority=True)),
    Kind("ppswor", PpsworSketch),
    Kind("priority", PrioritySketch),
    Kind("lp", LpSketch),
    Kind("lp:p=1.5,replacement", partial(LpSketch, p=1.5, replacement=True)),
    Kind("lp:p=0.5,replacement", partial(LpSketch, p=0.5, replacement=True)),
    Kind("concave", ConcaveSketch),
    Kind("concave:cap=10", partial(ConcaveSketch, cap=10)),
    Kind("concave:log", partial(ConcaveSketch, log=True)),
    Kind("concave:root=0.5", partial(ConcaveSketch, root=0.5)),
]
BY_NAME = {kind.name: kind for kind in KINDS}


def for_kinds(kinds):
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.name)


every_kind = for_kinds(KINDS)
every_sampler = for_kinds([kind for kind in KINDS if not kind.name.startswith(("universal", "advice"))])
