"""Exact totals in bounded memory."""

import numpy as np
import pytest

from freqsketch.pipelines.profile import key_totals
from freqsketch.sketches.canonical import as_keys
from freqsketch.transforms.model.errors import LimitError


@pytest.mark.parametrize(("room", "most_stretches"), [(10**6, 32), (1000, 5)])
def test_totals_stay_exact_as_stretches_are_joined(monkeypatch, room, most_stretches):
    monkeypatch.setattr(key_totals, "_SHORTEST_STRETCH", 64)
    monkeypatch.setattr(key_totals, "_ROOM", room)
    random, totals = np.random.default_rng(0), key_totals.KeyTotals()
    ids, values = random.integers(300, size=30_000), random.integers(3, size=30_000).astype(float)
    for rows in np.array_split(np.arange(len(ids)), 71):
        totals.add(as_keys(ids[rows]), values[rows])
    assert totals.events == len(ids)
    assert totals.whole().totals.tolist() == sorted(np.bincount(ids, values), reverse=True)
    assert 1 < len(totals.stretches()) <= most_stretches


def test_too_many_keys_are_refused(monkeypatch):
    monkeypatch.setattr(key_totals, "MAX_KEYS", 100)
    with pytest.raises(LimitError, match="over 100; give it a part"):
        key_totals.KeyTotals().add(as_keys(np.arange(20_000)), None)
