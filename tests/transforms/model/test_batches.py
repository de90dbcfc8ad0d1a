"""Splitting events by window and group, against a loop over the events."""

from collections import defaultdict

import numpy as np
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.sketches.keys import Keys
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.source import FileInput
from freqsketch.transforms.model.batches import Batch, Limits, OpenWindows, batches_of, join_spans
from freqsketch.transforms.model.chunks import chunks_of_pieces
from freqsketch.transforms.model.clock import EARLIEST, LATEST
from freqsketch.transforms.model.errors import LimitError
from freqsketch.transforms.model.events import Decoded, Events, Reject
from freqsketch.transforms.model.windows import Window, Windows
from tests.support.windows import containing


def batches_of_pieces(*arguments):
    return [item for _, chunk in chunks_of_pieces(*arguments) for item in (*chunk.rejects, *chunk.batches)]


def events_of(times, groups=None):
    rows = np.arange(len(times))
    return Events(
        Keys.of_bytes([b"%d" % row for row in rows]),
        rows.astype(float),
        np.array(times, np.int64),
        None if groups is None else Keys.of_bytes([group.encode() for group in groups]),
        rows,
    )


def by_loop(times, groups, windows):
    cells = defaultdict(list)
    for row, time in enumerate(times):
        for window in containing(windows, int(time)) if windows else [None]:
            cells[window, None if groups is None else groups[row]].append(row)
    return cells


def rows_by_cell(batches):
    cells = {}
    for batch in batches:
        rows = [int(key) for key in batch.keys.as_bytes()]
        assert rows == batch.values.tolist()
        assert (batch.window, batch.group) not in cells
        cells[batch.window, batch.group] = sorted(rows)
    return cells


@pytest.mark.parametrize("windows", [None, Windows(10), Windows(30, 10), Windows(50, 5), Windows(10_000)])
@pytest.mark.parametrize("group_count", [None, 1, 3, 300])
@pytest.mark.parametrize("ordered", [False, True])
def test_each_event_is_in_exactly_its_windows(windows, group_count, ordered):
    random = np.random.default_rng(1)
    for count in (0, 1, 2, 30, 700):
        times = random.integers(-400, 900, count)
        times = np.sort(times) if ordered else times
        groups = group_count and ["g" * int(n) for n in random.integers(0, group_count, count)]
        assert rows_by_cell(batches_of(events_of(times, groups), windows)) == by_loop(times, groups, windows)


def test_times_millennia_apart_in_many_groups():
    times = [EARLIEST, LATEST, 0] * 12_000
    groups = [str(row // 2) for row in range(len(times))]
    assert rows_by_cell(batches_of(events_of(times, groups), Windows(1))) == by_loop(
        times, groups, Windows(1)
    )


def test_spans_join_only_where_they_touch():
    spans = [
        ("t", 0, 5, 9),
        ("t", 1, 9, 12),
        ("t", 0, 0, 5),
        ("t", 0, 10, 11),
        ("t", 0, 6, 7),
        ("u", 0, 11, 12),
    ]
    assert join_spans(spans) == (("t", 0, 0, 9), ("t", 0, 10, 11), ("t", 1, 9, 12), ("u", 0, 11, 12))


def test_the_tracked_limits_groups_by_window_and_forgets_closed_ones():
    tracked, limits = OpenWindows(), Limits(max_groups=2)
    tracked.add(Window(0, 10), ["a", "b", None], limits)
    tracked.add(Window(10, 20), ["c", "d", "c"], limits)
    assert tracked.count == 5
    tracked.close(10)
    assert tracked.count == 2
    with pytest.raises(LimitError, match=r"more than 2 groups.*`max_groups`"):
        tracked.add(Window(10, 20), ["e"], limits)


def test_a_limit_must_be_positive():
    with pytest.raises(ArgumentError, match="`max_open_windows`"):
        Limits(max_open_windows=0)


def test_pieces_that_shatter_are_gathered_before_they_are_split():
    groups = [str(row) for row in range(50)]
    batches = list(batches_of_pieces([Decoded(events_of([0] * 50, groups))] * 20, None))
    assert len(batches) == 50
    assert sum(map(len, batches)) == 1000


def test_every_reject_is_counted_in_one_window():
    reject = Reject("f", None, 1, "bad")
    pieces = [
        Decoded(events_of([]), [reject] * 2),
        Decoded(events_of([25])),
        Decoded(events_of([]), [reject]),
    ]
    items = list(batches_of_pieces(pieces, Windows(20, 10)))
    assert items.count(reject) == 3
    counted = [(item.window, item.rejected) for item in items if isinstance(item, Batch) and item.rejected]
    assert counted == [(Window(10, 30), 2), (Window(10, 30), 1)]


def test_a_file_of_nothing_but_rejects_is_counted_in_the_inputs_first_window(tmp_path):
    (tmp_path / "a.csv").write_text("client,time\nx,never\ny,never\n")
    (tmp_path / "b.csv").write_text("client,time\nx,1970-01-01T00:01:30Z\n")
    split = FileInput((str(tmp_path),), Fields(("client",), time="time")).plan().splits[0]
    *_, counts = batches_of_pieces(split.read(), Windows(60_000_000), split.first_time)
    assert (counts.window, counts.rejected) == (Window(60_000_000, 120_000_000), 2)
