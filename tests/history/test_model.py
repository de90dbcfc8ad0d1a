"""The short forms of the model-based test, and proof that it notices each law being broken."""

from collections import Counter
from contextlib import closing

import pytest

from freqsketch.transforms.store import settlement, staging
from freqsketch.transforms.store.earlier_results import EarlierResults
from tests.history.commands import CommandDriver
from tests.history.direct import DirectDriver
from tests.history.driver import Run, Setup
from tests.history.laws import DOUBLED, GUESSED, LOST
from tests.history.play import play, play_seeds
from tests.history.steps import EPISODE_STEPS, Step

DIRECT_STEPS = 2000


@pytest.fixture
def direct():
    with closing(DirectDriver()) as driver:
        yield driver


def test_the_laws_hold_for_the_readers_and_writers(direct):
    happened = play_seeds(direct, DIRECT_STEPS)
    ends = {"runs done", "runs stopped", "runs killed", "merges done", "merges killed", "files deleted"}
    ends |= {"compactions done", "compactions killed", "erasures done", "episodes in which windows expired"}
    assert ends <= (+happened).keys()


def test_the_laws_hold_for_the_command_line(broker):
    with closing(CommandDriver(broker)) as driver:
        happened = sum(
            (play_seeds(driver, EPISODE_STEPS, seed, shrink=False) for seed in (10, 21)), Counter()
        )
    assert {"runs done", "runs killed", "merges done", "compactions done"} <= happened.keys()


def _forgetful_merge(monkeypatch):
    monkeypatch.setattr(EarlierResults, "read", lambda *_: None)


def _writer_that_never_retracts(monkeypatch):
    monkeypatch.setattr(settlement.Settlement, "retractions", lambda _: [])


def _reader_that_skips_amendments(monkeypatch):
    put = staging.StagingStore.put

    def skipping(self, found, result, **settings):
        if "+late:" not in found.row["sources"][0]:
            put(self, found, result, **settings)

    monkeypatch.setattr(staging.StagingStore, "put", skipping)


@pytest.mark.parametrize(
    ("fault", "law"),
    [
        (_forgetful_merge, LOST),
        (_writer_that_never_retracts, DOUBLED),
        (_reader_that_skips_amendments, GUESSED),
    ],
)
def test_a_fault_is_noticed(direct, monkeypatch, fault, law):
    fault(monkeypatch)
    with pytest.raises(AssertionError, match=law):
        play_seeds(direct, DIRECT_STEPS, shrink=False)


def test_a_job_does_not_rely_on_an_amendment_whose_file_was_deleted(direct):
    steps = [
        Step("produce", ((103, "x", 0),)),
        Step("produce", ((161, "y", 0), (194, "x", 0), (124, "y", 0))),
        Step("start", (Run(group=None, mode="until-end"), 3)),
        Step("merge", ("hours", None)),
        Step("delete_merged", ("minutes", 1, True)),
        Step("run", (Run(group="g", mode="until-end"),)),
        Step("stop", (0,)),
    ]
    assert play(direct, Setup(feed="topic", grouped=True), steps) is None


def test_a_sketch_does_not_claim_what_retention_took_while_it_was_made(direct):
    steps = [
        Step("produce", ((50, "y", 0), (47, "y", 0))),
        Step("run", (Run(group="a", mode="live"),)),
        Step("produce", ((38, "y", 0), (133, "y", 0))),
        Step("start", (Run(group=None, mode="bounded"), 1)),
        Step("drop_records", (None, 0.42)),
        Step("compact", (-9789, -9789, "1h", None)),
        Step("advance", (1, 3)),
    ]
    assert play(direct, Setup(feed="topic", grouped=True), steps) is None
