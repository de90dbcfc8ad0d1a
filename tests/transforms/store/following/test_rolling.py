import pytest

from freqsketch.sketches.errors import ArgumentError, MergeError
from freqsketch.transforms.io.storage.record import to_row
from freqsketch.transforms.store.following.checkpoints import decode_note, encode_note
from freqsketch.transforms.store.following.rolling import Marks, Pace, RollingRollup
from freqsketch.transforms.store.locations import Found
from freqsketch.transforms.store.selection import Rollup
from freqsketch.transforms.store.staging import open_staging
from tests.support.stored import MIDNIGHT, MINUTE, amendment, minutes, part


@pytest.fixture
def staging():
    with open_staging() as opened:
        yield opened


@pytest.fixture
def view(staging):
    return RollingRollup(staging, Rollup(2 * MINUTE), Pace(every=10_000_000, lateness=5 * MINUTE), Marks())


@pytest.fixture
def step(view):
    """Adds sketches at some second, and gives (first minute, events, final) of what is then written."""

    def run(now, *sketches):
        taken = [view.add(Found("topic", to_row(one)), now) for one in sketches]
        merged = map(view.merged, view.due(now))
        updates = [((r.window.start - MIDNIGHT) // MINUTE, r.sketch.events, r.final) for r in merged]
        return updates if all(taken) else "late"

    return run


def test_a_window_closes_when_every_source_has_passed_it(step):
    assert step(0, part(0, "a"), part(0, "bb", source="b")) == [(0, 3, False)]
    assert step(1, part(1, "a")) == []
    assert step(10) == [(0, 4, False)]
    assert step(11, part(1, "b", source="b", final=False)) == []
    assert step(12, part(1, "bb", source="b")) == [(0, 6, True)]
    assert step(30) == []


def test_a_record_sent_again_changes_nothing(step):
    assert step(0, part(0, "a"), part(1, "a")) == [(0, 2, True)]
    assert step(20, part(1, "a"), part(0, "a", final=False)) == []


def test_a_closed_window_is_corrected_until_the_lateness_has_passed(step):
    assert step(0, part(1, "a")) == [(0, 1, True)]
    assert step(299, part(1, "bb", source="b")) == [(0, 3, True)]
    assert step(300) == []
    assert step(301, part(0, "c", source="c")) == "late"


def test_a_silent_source_is_waited_for_only_so_long(step):
    assert step(0, part(0, "a"), part(0, "b", source="b")) == [(0, 2, False)]
    assert step(300, part(1, "a")) == [(0, 3, False)]
    assert step(359) == []
    assert step(360) == [(0, 3, True)]


def test_a_source_that_is_catching_up_loses_nothing(step):
    assert [final for *_, final in step(0, *(part(minute, "a") for minute in range(6)))] == [True] * 3
    for minute in range(6):
        assert step(200 * minute + 1, part(minute, "b", source="b")) == [
            (minute // 2 * 2, 3 + minute % 2, True)
        ]


def test_only_recent_records_are_kept(step, staging):
    finals = []
    for minute in range(200):
        finals += [update for update in step(60 * minute, part(minute, "a")) if update[2]]
        assert len(list(staging.results())) <= 4
    assert finals == [(minute, 2, True) for minute in range(0, 200, 2)]


def test_amendments_are_added_and_never_waited_for(step):
    assert step(0, part(1, "a"), amendment(0, "bb")) == [(0, 3, True)]
    assert step(1, amendment(0, "c", 1), part(3, "a")) == [(0, 4, True), (2, 1, True)]
    assert step(2, amendment(0, ""), part(0, "", source="gone"), part(5, "a")) == [(0, 2, True), (4, 1, True)]


def test_a_result_with_nothing_left_is_retracted_even_while_open(step):
    assert step(0, amendment(0, "ab")) == [(0, 2, False)]
    assert step(10, amendment(0, "")) == [(0, 0, True)]


def test_a_restored_window_is_kept_while_records_trickle_in(step, view, staging):
    step(0, part(1, "a"), part(3, "a"))
    step(300)
    assert step(301, amendment(0, "b")) == "late"
    stored = [part(1, "a"), part(3, "a"), amendment(0, "b")]
    view.restore({minutes(0, 2)}, [Found("topic", to_row(one)) for one in stored], 302)
    assert step(302, part(5, "a")) == [(0, 2, True), (4, 1, True)]
    for serial in (1, 2, 3):
        assert step(302 + 500 * serial, amendment(0, "b", serial)) == [(0, 2 + serial, True)]
    assert step(2402) == [] == list(staging.results())
    assert step(2403, amendment(0, "b", 4)) == "late"


def test_a_roll_up_beside_its_records_is_refused(step):
    with pytest.raises(MergeError, match="overlap"):
        step(0, part(0, "a"), part(0, "a", length=2, merged_by="m"))


def test_the_first_form_of_the_resume_note():
    note = '{"merge":1,"settings":"s","closed":120,"forgotten":60,"seen":7}'
    assert encode_note("s", Marks(120, 60), 7) == note
    assert decode_note(note, "s") == (Marks(120, 60), 7, None)
    assert decode_note(encode_note("s", Marks(), 7, minutes(3)), "s")[2] == minutes(3)
    for other, message in [(note, "other settings"), ("", "something else"), ("[]", "something else")]:
        with pytest.raises(ArgumentError, match=message):
            decode_note(other, "t")
