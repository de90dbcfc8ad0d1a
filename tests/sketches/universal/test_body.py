import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from freqsketch.sketches.envelope import Header, encode
from freqsketch.sketches.errors import FormatError
from freqsketch.sketches.keys import MAX_KEY_BYTES
from freqsketch.sketches.sketch import MAX_SIZE
from freqsketch.sketches.stored import from_bytes
from freqsketch.sketches.universal.sketch import UniversalSketch

from . import fixtures, reference
from .fuzzing import fuzz_round


def table(sample):
    keys = sample.keys.take(sample.row_keys).as_bytes()
    return list(zip(keys, sample.frequencies.tolist(), sample._plain.tolist(), strict=True))


def stored_fixture(name):
    return (fixtures.FOLDER / f"{name}.bin").read_bytes()


@pytest.mark.parametrize("name", fixtures.CASES)
def test_a_fixture_reads_as_the_reference_reader_says_and_bounds_the_truth(name):
    stored, totals = stored_fixture(name), fixtures.totals(name)
    sketch, rows = from_bytes(stored), reference.rows(stored)
    assert (sketch.size, sketch.seed, sketch.events) == (128, 7, 3 * len(totals))
    assert sketch.total == pytest.approx(sum(totals.values()))
    assert sorted(table(sketch.sample())) == sorted(row[:3] for row in rows)
    assert len({row[0] for row in rows}) == min(len(totals), 128)
    assert sketch.sample().exact == (len(totals) <= 128)
    for key, counted, _, slack in rows:
        assert counted - 1e-9 <= totals[key.decode()] <= counted + slack + 1e-9


@pytest.mark.parametrize("name", fixtures.CASES)
def test_a_fixture_is_written_back_as_it_was(name):
    """Compared once inflated, since builds of zlib differ in how they deflate."""
    old, new = map(reference.envelope, (stored_fixture(name), from_bytes(stored_fixture(name)).to_bytes()))
    assert reference.split(new.pop("body")) == reference.split(old.pop("body"))
    assert {**new, "checksum": None} == {**old, "checksum": None}


KEYS = st.lists(st.sampled_from([b"\0", b"a", b"\xff", b"common-prefix/" * 3]), max_size=4).map(b"".join)
VALUES = st.sampled_from([1, 2, 127, 128, 2.0**53 - 1, 2.0**53, 0.1, 5e-324, 1e300])


@given(st.dictionaries(KEYS, VALUES))
def test_any_keys_and_values_are_stored_exactly_while_they_fit(totals):
    sketch = UniversalSketch(400)
    sketch.update(list(totals), list(totals.values()))
    expected = [(key, value, 1) for key, value in sorted(totals.items())]
    assert table(from_bytes(sketch.to_bytes()).sample()) == expected
    assert [row[:3] for row in reference.rows(sketch.to_bytes())] == expected


def test_keys_that_compress_beyond_the_readers_limit_are_padded_and_read():
    sketch = UniversalSketch()
    sketch.update([b"%0*d" % (MAX_KEY_BYTES, number) for number in range(1000)])
    stored = sketch.to_bytes()
    assert reference.envelope(stored)["body"].endswith(bytes(1000))
    assert from_bytes(stored).sample().estimate("distinct").value == 1000


def test_the_default_size_fits_a_kafka_message_with_random_keys_of_48_bytes():
    random, sketch = np.random.default_rng(0), UniversalSketch()
    sketch.update([random.bytes(48) for _ in range(20_000)], random.random(20_000))
    assert 800_000 < len(sketch.to_bytes()) < 1_000_000


@pytest.mark.parametrize(
    ("keys", "steps", "key_bytes", "inflated"),
    [(2**22, 2**22, 0, 2**24), (1, 2**32 - 1, 1, 6), (1, 1, 2**40, 6), (1, 1, 1, 2**63), (1, 1, 1, 6)],
)
def test_a_claim_of_gigabytes_or_a_deflate_bomb_allocates_nothing(keys, steps, key_bytes, inflated):
    head = reference.HEAD.pack(2**62, keys, steps, key_bytes, inflated, 0, True)
    stored = encode(Header("universal", 0, MAX_SIZE, 2**40, 1.0), head + zlib.compress(bytes(2**24), 1, -15))
    tracemalloc.start()
    try:
        with pytest.raises(FormatError):
            from_bytes(stored)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def test_a_later_version_is_named():
    content = bytearray(stored_fixture("v1-1")[:-4])
    content[4] = 4
    with pytest.raises(FormatError, match="version 2"):
        from_bytes(content + zlib.crc32(content).to_bytes(4, "big"))


@pytest.mark.filterwarnings("error")
def test_damaged_bodies_are_refused_or_harmless():
    tried, accepted = np.sum([fuzz_round(seed) for seed in range(24)], axis=0)
    assert 0.02 * tried < accepted < 0.5 * tried
