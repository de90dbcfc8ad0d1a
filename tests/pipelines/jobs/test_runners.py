"""Beam's flags choose the runner, and a runner's report gives our error back."""

import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from freqsketch.pipelines.jobs.failures import our_error
from freqsketch.pipelines.jobs.runners import launch
from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.model.errors import LimitError
from freqsketch.transforms.runners.live import LiveRunner


@pytest.mark.parametrize(
    "flags", [[], ["--runner", "DirectRunner"], ["--runner=direct"], ["--runner=FnApiRunner"]]
)
def test_the_direct_runner_means_our_own_choice(flags):
    assert type(launch(flags, live=False).pipeline.runner) is FnApiRunner
    assert type(launch(flags, live=True).pipeline.runner) is LiveRunner


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--direct_num_worker=2"], "did you mean '?--direct_num_workers"),
        (["--direct_num_workers=two"], "invalid int value"),
        (["--direct_num_workers=-1"], "1 or more"),
        (["--direct_num_workers=2"], "are for files"),
        (["--runner=FlnkRunner"], "did you mean '?FlinkRunner"),
        (["--runner=PrismRunner"], "needs --prism_location"),
    ],
)
def test_a_wrong_flag_is_refused(flags, message):
    with pytest.raises(ArgumentError, match=message):
        launch(flags, live=True)


def test_our_error_is_found_in_another_process_s_traceback():
    report = (
        "Pipeline job-1 failed: Traceback (most recent call last):\n"
        '  File "batches.py", line 1, in check_groups\n'
        "freqsketch.transforms.model.errors.LimitError: too many: groups [while running 'Files/Sketch']\n"
    )
    error = our_error(RuntimeError(report))
    assert (type(error), str(error)) == (LimitError, "too many: groups")
    assert our_error(RuntimeError("freqsketch.transforms.beam.parts: no such thing")) is None
