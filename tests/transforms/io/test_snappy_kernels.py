import random

import cramjam
import numpy as np

from freqsketch.sketches.keys import read_only
from freqsketch.transforms.io.snappy_kernels import unsnap

LONGEST = 200_000


def ours(block):
    out = np.zeros(3 + LONGEST + 64, np.uint8)
    end = unsnap(read_only(np.frombuffer(bytes(8) + block, np.uint8)), 8, 8 + len(block), out, 3)
    return None if end < 0 else out[3:end].tobytes()


def theirs(block):
    try:
        if cramjam.snappy.decompress_raw_len(block) <= LONGEST:
            return bytes(cramjam.snappy.decompress_raw(block))
    except cramjam.DecompressionError:
        pass
    return None


def test_sound_and_damaged_blocks_are_read_as_the_library_reads_them():
    rng, accepted = random.Random(0), 0
    for _ in range(300):
        runs = [
            rng.randbytes(rng.choice([1, 3, 7, 9, 31, 33, 70, 300])) * rng.randint(1, 30) for _ in range(6)
        ]
        content = b"".join(rng.choices(runs, k=rng.randint(1, 12)))
        block = bytes(cramjam.snappy.compress_raw(content))
        assert ours(block) == content
        for _ in range(10):
            at = rng.randrange(len(block))
            damaged = block[:at] + rng.randbytes(1) + block[at + 1 :][: rng.choice([0, 2, LONGEST, LONGEST])]
            assert ours(damaged) == theirs(damaged)
            accepted += theirs(damaged) is not None
    assert 300 < accepted < 2700


def test_the_longest_forms_of_a_literal_and_a_copy():
    block = b"\x08" + b"\xfc\x02\0\0\0abc" + b"\x13\x03\0\0\0"
    assert ours(block) == theirs(block) == b"abcabcab"
