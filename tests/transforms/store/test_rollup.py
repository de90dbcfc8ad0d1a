import random
import tracemalloc
from collections import Counter
from dataclasses import replace

import pytest

from freqsketch.sketches.errors import ArgumentError, FormatError, MergeError
from freqsketch.transforms.io.storage.record import CONTAINER, to_row
from freqsketch.transforms.store.rollup import roll_up
from freqsketch.transforms.store.selection import Rollup, Selection
from tests.support.stored import MIDNIGHT, MINUTE, estimates, minutes, part, write

HOURS = Rollup(60 * MINUTE)


@pytest.fixture
def files(tmp_path):
    """Each sketch in a file of its own, so that only the reader can tell repeats."""
    return lambda *sketches: [
        write(tmp_path / f"{number}.avro", [one]) for number, one in enumerate(sketches)
    ]


def summary(results):
    return [(result.window, result.group, result.sketch.events, result.final) for result in results]


@pytest.mark.parametrize("merge_groups", [False, True])
def test_hours_equal_brute_force(tmp_path, merge_groups):
    rng, truth, sketches = random.Random(1), {}, []
    for source in "ab":
        for minute in rng.sample(range(180), 40):
            for group in ("eu", "us", ""):
                keys = rng.choices("abcdefghij", k=rng.randint(1, 9))
                sketches.append(part(minute, keys, group=group, source=source, rejected=1, late=2))
                hour = minutes(minute // 60 * 60, 60)
                truth.setdefault((hour, None if merge_groups else group), Counter()).update(keys)
    places = [write(tmp_path / "all", sketches), write(tmp_path / "again.avro", sketches[::3])]
    results = list(roll_up(places, replace(HOURS, merge_groups=merge_groups)))
    assert [(result.window, result.group) for result in results] == sorted(truth)
    for result in results:
        top = {key: estimate.value for key, estimate in result.sketch.sample().top(10)}
        assert top == truth[result.window, result.group]
        assert result.sources == ("a", "b")
    assert sum(result.rejected for result in results) == 240 == sum(result.late for result in results) / 2


def test_the_order_of_the_inputs_does_not_change_the_bytes(files):
    places = files(*(part(n, map(str, range(n * 50, n * 50 + 400)), source="ab"[n % 2]) for n in range(6)))
    (forward,), (backward,) = roll_up(places), roll_up(places[::-1])
    assert forward.sketch.to_bytes() == backward.sketch.to_bytes()
    assert forward.window == minutes(0, 6) and not forward.sketch.sample().exact


@pytest.mark.parametrize("step", [1, -1])
def test_the_final_or_else_the_fullest_interim_sketch_counts(files, step):
    places = files(
        part(0, "a", final=False),
        part(0, "ab"),
        part(0, "abc", final=False),
        part(1, "abcd", final=False),
        part(1, "a", final=False),
    )[::step]
    assert summary(roll_up(places, Rollup(each=True))) == [
        (minutes(0), None, 2, True),
        (minutes(1), None, 4, False),
    ]
    assert summary(roll_up(places)) == [(minutes(0, 2), None, 6, False)]


def test_a_later_merge_supersedes_an_earlier_one_of_fewer_sources(files):
    earlier = part(0, "a", length=60, merged_by="m")
    later = replace(part(0, "abc", length=60, merged_by="m", final=False), sources=("a", "b"))
    assert summary(roll_up(files(later, earlier))) == [(minutes(0, 60), None, 3, False)]


@pytest.mark.parametrize(
    ("labels", "rollup", "advice"),
    [
        ([{"minute": 0, "length": 5}, {"minute": 1, "length": 5}], Rollup(), "sliding"),
        ([{"minute": 0, "length": 60, "merged_by": "m"}, {"minute": 59}], HOURS, "roll-up or its inputs"),
        ([{"minute": 0, "merged_by": "m"}, {"minute": 0}], Rollup(each=True), "roll-up or its inputs"),
        (
            [{"minute": 0, "merged_by": "m"}, {"minute": 0, "group": "eu"}],
            Rollup(merge_groups=True),
            "roll-up",
        ),
        (
            [{"minute": 0, "length": 9, "group": "eu"}, {"minute": 5}],
            Rollup(merge_groups=True),
            "one window length",
        ),
        ([{"minute": None}, {"minute": 3}], Rollup(), "one window length"),
    ],
)
def test_overlaps_are_refused_before_any_result(files, labels, rollup, advice):
    places = files(part(-100, "a", source="earlier"), *(part(keys="a", **one) for one in labels))
    with pytest.raises(MergeError, match=f"source 'a' overlap.*{advice}"):
        next(roll_up(places, rollup))


def test_what_only_looks_like_an_overlap_is_merged(files):
    places = files(
        part(0, "a", length=60, merged_by="m", group="eu"),
        part(60, "a", group="eu"),
        part(0, "a", group="us"),
        part(0, "", rejected=5),
        part(5, "a", group="eu", source="b"),
    )
    (result,) = roll_up(places, Rollup(merge_groups=True))
    assert (result.sketch.events, result.rejected) == (4, 5)


def test_sliding_windows_can_be_taken_one_by_one(files):
    places = files(part(0, "a", length=5), part(1, "ab", length=5), part(1, "c", length=5, source="b"))
    assert [result.sketch.events for result in roll_up(places, Rollup(each=True))] == [1, 3]


@pytest.mark.parametrize(("minute", "length"), [(0, 120), (58, 5), (None, 1)])
def test_a_window_is_never_split(files, minute, length):
    with pytest.raises(MergeError, match="window of 1h"):
        next(roll_up(files(part(minute, "a", length=length)), HOURS))


def test_a_time_range_takes_whole_windows_and_labels_the_result_with_it(tmp_path, caplog):
    write(tmp_path, [part(minute, "a", group=group) for minute in range(120) for group in ("eu", "us")])
    selection = Selection(MIDNIGHT + 30 * MINUTE, MIDNIGHT + 70 * MINUTE, ("us",))
    assert summary(roll_up(tmp_path, HOURS, selection)) == [
        (minutes(30, 30), "us", 30, True),
        (minutes(60, 10), "us", 10, True),
    ]
    assert not caplog.text
    (result,) = roll_up(tmp_path, selection=replace(selection, since=selection.since + 1))
    assert (result.window, result.sketch.events) == (minutes(31, 39), 39) and "cuts through" in caplog.text
    with pytest.raises(ArgumentError, match="did you mean 'us'"):
        next(roll_up(tmp_path, selection=Selection(groups=("uss",))))


def test_another_seed_is_refused_with_its_place(files):
    with pytest.raises(MergeError, match=r"1\.avro.*seed differs: 0 and 7"):
        next(roll_up(files(part(0, "a"), part(1, "a", seed=7))))


def test_a_folder_may_hold_other_files_but_a_named_file_must_be_sketches(tmp_path):
    other = write(tmp_path / "estimates.avro", [estimates(0, "a")], "estimates")
    (tmp_path / "notes.txt").write_text("hello")
    with pytest.raises(ArgumentError, match="no stored sketches in"):
        next(roll_up(tmp_path))
    write(tmp_path / "day.sketch", [part(0, "ab")])
    assert summary(roll_up(tmp_path)) == [(minutes(0), None, 2, True)]
    with pytest.raises(FormatError, match=r"freqsketch\.Estimate"):
        next(roll_up(other))
    with pytest.raises(ArgumentError, match=r"no stored sketches in .*notes\.txt"):
        next(roll_up(tmp_path / "notes.txt"))
    with pytest.raises(ArgumentError, match="no file or folder matches"):
        next(roll_up(tmp_path / "missing"))


def test_memory_does_not_follow_the_number_of_sketches(tmp_path):
    one = part(0, [f"{number:0200}" for number in range(60)])

    def peak(count):
        place = write(tmp_path / f"{count}.avro", [replace(one, window=minutes(n)) for n in range(count)])
        tracemalloc.start()
        try:
            assert sum(result.sketch.events for result in roll_up(place, Rollup(5 * MINUTE))) == 60 * count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Twice, since the interpreter's own tables now and then grow by a megabyte.
    assert peak(30) * 2 > min(peak(300), peak(300))


def test_a_merge_that_replaces_one_of_other_sources_is_pointed_out_once(tmp_path, caplog):
    sketches = [part(minute, "a", source=site, merged_by="m") for minute in (0, 1) for site in ("eu", "us")]
    with (tmp_path / "hours.avro").open("wb") as stream:
        CONTAINER.write(stream, map(to_row, sketches))
    (result,) = roll_up(tmp_path / "hours.avro")
    assert result.sources == ("us",) and caplog.text.count("have no source in common") == 1
