"""The whole job under a live, disordered feed, while it and its broker are stopped in every way."""

from signal import SIGINT, SIGKILL

from tests.support.broker import LocalBroker, LocalCluster, require_java
from tests.support.faults import ExampleJob, run_faults


def test_no_event_is_lost_or_doubled_however_late_it_is(tmp_path):
    require_java()
    faults = [SIGKILL, SIGINT, SIGKILL, "freeze", SIGKILL, "too few replicas", SIGKILL]
    with LocalCluster(tmp_path / "brokers") as cluster:
        verdict = run_faults(cluster, tmp_path, faults, unruly=True)
    assert verdict.late > 100
    assert (verdict.wrong, verdict.missing, verdict.rejected) == ([], [], [])


def test_the_example_of_public_names_loses_and_doubles_nothing(tmp_path):
    require_java()
    with LocalBroker(tmp_path / "broker") as broker:
        verdict = run_faults(broker, tmp_path, [SIGKILL, SIGINT, "kill", SIGKILL], kind=ExampleJob)
    assert verdict.windows > 10
    assert (verdict.wrong, verdict.missing) == ([], [])
