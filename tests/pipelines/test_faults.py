"""The whole job under a live, disordered feed, while it and its broker are stopped in every way."""

from signal import SIGINT, SIGKILL

import pytest

from tests.support.broker import LocalBroker, require_java
from tests.support.faults import ExampleJob, Job, run_faults


@pytest.mark.parametrize("kind", [Job, ExampleJob])
def test_no_event_is_lost_or_doubled(tmp_path, kind):
    require_java()
    with LocalBroker(tmp_path / "broker") as broker:
        verdict = run_faults(broker, tmp_path, [SIGKILL, SIGINT, "kill", SIGKILL], kind=kind)
    assert verdict.windows > 10
    assert (verdict.wrong, verdict.missing, verdict.turned_away) == ([], [], [])
