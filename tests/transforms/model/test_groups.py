import itertools

import pytest

from freqsketch.sketches import UniversalSketch
from freqsketch.transforms.beam.labels import grouped
from freqsketch.transforms.model.groups import group_name


@pytest.mark.parametrize("text", ["", "eu", "日本", r"\xff", r"D:\xfer", r"a\|b", "caf\ufffde1", "\ufffd\\"])
def test_text_is_its_own_name(text):
    assert group_name(text.encode()) == text


def test_no_two_groups_share_a_name():
    pieces = [b"\xff", b"\xef", b"\xbf", b"\xbd", "\ufffd".encode(), rb"\xff", rb"\xef", b"\\", b"xff"]
    groups = {b"".join(some) for count in range(6) for some in itertools.product(pieces, repeat=count)}
    assert len({group_name(group).encode() for group in groups}) == len(groups)


def test_a_pipelines_own_keys_are_named_alike():
    assert [grouped((key, UniversalSketch()))[0] for key in (b"\xff", r"\xff")] == ["\ufffd\\xff", r"\xff"]
