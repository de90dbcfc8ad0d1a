import pickle
import re
from pathlib import Path

from freqsketch.transforms import Reject
from freqsketch.transforms.model.rejects import Reason, amended, rejection, why

REASON = Reason("is not a number", "the `value` field 'a: b; c'", "'ann: 7; x'", "if 'ann' is meant, say so")


def test_marks_inside_a_part_do_not_move_its_borders():
    assert str(REASON.discreet()) == REASON.headline == "the `value` field 'a: b; c' is not a number"


def test_advice_that_follows_no_detail_is_kept_in_secret():
    reason = Reason("is null", "the `by` field 'g'", advice="give `let`")
    assert str(reason.discreet()) == "the `by` field 'g' is null; give `let`"


def test_a_reject_has_plain_text_for_users_and_its_parts_for_us():
    reject = pickle.loads(
        pickle.dumps(amended(rejection("t", 0, 5, REASON), place="record 2 of the message"))
    )
    assert type(reject.reason) is str
    assert reject == Reject("t", 0, 5, f"{REASON}: record 2 of the message")
    assert why(reject).detail == REASON.detail
    assert why(Reject("t", 0, 5, "their own: words")).cause == "their own: words"


def test_no_code_takes_a_reason_apart():
    parsing = re.compile(
        r"\.reason\.(r?partition|r?split|startswith|endswith|replace)\(|in \w+\.reason\b(?!\()"
    )
    files = [
        path
        for top in ("transforms", "pipelines")
        for path in (Path(__file__).parents[3] / top).rglob("*.py")
    ]
    assert len(files) > 100
    assert [path.name for path in files if parsing.search(path.read_text())] == []
