import random

import numpy as np

from freqsketch.transforms.io.decoders.failures import Failures
from freqsketch.transforms.model.rejects import Reason


def changed(rng, steps):
    """Failures after random changes, and a dict after the same."""
    ours, plain = Failures(), {}
    for step in range(steps):
        row, reason, choice = rng.randrange(20), Reason(f"cause {rng.random()}"), rng.randrange(6)
        if choice == 0:
            ours[row] = plain[row] = reason
        elif choice == 1:
            assert ours.pop(row, None) == plain.pop(row, None)
        elif choice == 2:
            rows = [rng.random() < 0.3 for _ in range(row)]
            ours.add(np.array(rows, np.bool_), reason)
            plain = {row: reason for row, marked in enumerate(rows) if marked} | plain
        elif choice == 3:
            rows = [rng.randrange(20) for _ in range(row)]
            ours = ours.take(np.array(rows, np.int64))
            plain = {place: plain[row] for place, row in enumerate(rows) if row in plain}
        else:
            other, theirs = changed(rng, step // 2)
            (ours.include if choice == 4 else ours.update)(other)
            plain = theirs | plain if choice == 4 else plain | theirs
            assert dict(other) == theirs
    return ours, plain


def test_failures_behave_as_a_dict_of_reasons():
    for seed in range(300):
        ours, plain = changed(random.Random(seed), seed % 12)
        assert list(ours.items()) == sorted(plain.items())
        assert (len(ours), bool(ours)) == (len(plain), bool(plain))
        assert ours.mask(20).tolist() == [row in plain for row in range(20)]
