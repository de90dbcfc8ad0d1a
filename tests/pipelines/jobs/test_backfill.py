"""Many small windows from files, in any order of time and in little memory."""

import pytest

from benchmarks import backfill
from freqsketch.transforms import read_sketches
from freqsketch.transforms.beam.windows import bounded, budget
from freqsketch.transforms.model import batches
from freqsketch.transforms.runners import spool

MINUTES = 12


@pytest.mark.parametrize("order", backfill.ORDERS)
def test_windows_wait_on_disk_and_are_not_held_to_the_default_limit(order, run_cli, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "OPEN_WINDOWS", 100)
    monkeypatch.setattr(spool, "_IN_MEMORY", 1)
    monkeypatch.setattr(budget.MemoryBudget, "note", lambda *_: pytest.fail("a sketch waits in memory"))
    backfill.write_events(tmp_path / "events", MINUTES, order)
    run_cli(*backfill.arguments(tmp_path), "--memory", "1MB")
    assert backfill.wrong_estimates(tmp_path) == 0
    assert [one.sketch.events for one in read_sketches(tmp_path / "sketches")] == [10] * 50 * MINUTES


@pytest.mark.parametrize(("few", "pooled_bytes"), [(0, 1 << 20), (5, 1 << 20), (256, 1)])
def test_what_is_stored_does_not_depend_on_where_events_wait(
    few, pooled_bytes, run_cli, tmp_path, monkeypatch
):
    def stored(name):
        run_cli(
            *backfill.arguments(tmp_path)[:-4], "--window=2m", "--slide=1m", f"--sketches={tmp_path / name}"
        )
        return (tmp_path / name).read_bytes()

    backfill.write_events(tmp_path / "events", 3, "shuffled")
    usual = stored("usual.avro")
    monkeypatch.setattr(bounded, "_FEW_EVENTS", few)
    monkeypatch.setattr(bounded, "_POOLED_BYTES", pooled_bytes)
    assert stored("other.avro") == usual
