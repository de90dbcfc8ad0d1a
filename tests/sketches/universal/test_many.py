"""Sketches that are made all at once, against those made one by one."""

import numpy as np
import pytest

from freqsketch.sketches import UniversalSketch
from freqsketch.sketches.canonical import as_keys
from freqsketch.sketches.universal.many import sketches_by_code


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("groups", [1, 7, 300])
def test_each_is_what_update_makes_and_goes_on_like_it(groups, weighted):
    random, count = np.random.default_rng(groups), 2000
    codes = random.permutation(np.arange(count) % groups)
    keys = as_keys(["k" * (key % 3) + str(key) if key else "" for key in random.zipf(1.3, count) % 500])
    values = random.integers(0, 4, count) / 4 * (codes != 5) if weighted else None
    made = list(sketches_by_code(UniversalSketch(2000, seed=3), keys, values, codes))
    assert len(made) == groups
    for code, ours in enumerate(made[:20]):
        theirs = UniversalSketch(2000, seed=3)
        theirs.update(keys.take(codes == code), None if values is None else values[codes == code])
        assert ours.sample().top(999) == theirs.sample().top(999)
        assert ours.to_bytes() == theirs.to_bytes()
        for sketch in (ours, theirs):
            sketch.update(keys)
        assert ours.to_bytes() == theirs.to_bytes()
