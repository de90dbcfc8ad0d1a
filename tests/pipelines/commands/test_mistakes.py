"""A mistake gets one line that names it, and the right exit status."""

import socket

import pytest

RUN = "run events.csv --key client"


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("qeury x", "did you mean 'query'?"),
        ("run", "Missing argument 'SOURCE...'"),
        ("run evnts.csv --key client", "evnts.csv"),
        ("run events.csv --key clint", "did you mean 'client'?"),
        (f"{RUN} --stat treshold:5", "did you mean 'threshold'?"),
        (f"{RUN} --stat moment", "needs a number"),
        (f"{RUN} --windw 1m", "did you mean '--window'?"),
        (f"{RUN} --direct_num_worker 2", "did you mean '--direct_num_workers'?"),
        (f"{RUN} --direct_num_workers two", "invalid int value"),
        (f"{RUN} --no_pipeline_type_check", "cannot be used"),
        (f"{RUN} --window 1m", "--time"),
        (f"{RUN} --time time --window 60", "'60' is not a duration"),
        (f"{RUN} --time time --slide 1m", "--slide needs --window"),
        (f"{RUN} --time time --window 1m --slide 7s", "--slide must divide --window"),
        (f"{RUN} --consumer-group g", "--consumer-group is for topics"),
        (f"{RUN} --schema x.avsc", "--schema is for topics"),
        (f"{RUN} --size 0", "--size must be a whole number"),
        (f"{RUN} --error 5", "0.02 or 2%"),
        (f"{RUN} --sketch universl", "did you mean 'universal'?"),
        (f"{RUN} kafka://127.0.0.1/t", "files or topics, not both"),
        (f"{RUN} --estimates ./events.csv", "among the inputs"),
        ("run *.csv --key client --rejects bad.csv", "among the inputs"),
        ("run . --key client --sketches out/", "among the inputs"),
        ("query out.avro --estimates out.avro", "among the inputs"),
        ("query out/ --stat treshold:5", "did you mean 'threshold'?"),
        (f"{RUN} --stat distinct,total", "repeat the flag"),
        (f"{RUN} --stat quantile:50", "a share from 0 to 1"),
        (f"{RUN} --region eu", "--region is Beam's flag for a cluster"),
        (f"{RUN} --dry_run true", "--dry_run is Beam's flag for a cluster"),
        (f"{RUN} --num_workers 2", "use --direct_num_workers"),
        (f"{RUN} --max-groups 0", "--max-groups must be a whole number"),
        (f"{RUN} --rejects -", "both go to standard output"),
        ("query events.csv", "freqsketch run --sketches writes them"),
        (f"{RUN} --source=", "must not be empty"),
        ("query out/ --samples s.parquet --estimates s.parquet", "both go to"),
        ("query out/ --windw 1h", "--window"),
    ],
)
def test_a_usage_mistake(run_cli, events, command, said):
    outcome = run_cli(*command.split())
    assert (outcome.status, outcome.out) == (2, "")
    [line] = (line for line in outcome.err.splitlines() if "compiling kernels" not in line)
    assert line.startswith("freqsketch: error: ")
    assert said in line


def test_a_broker_that_is_not_there(run_cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        outcome = run_cli("run", f"kafka://{address}/requests", "--key", "client")
    assert outcome.status == 1
    [line] = outcome.err.splitlines()
    assert address in line


def test_an_error_cannot_drive_the_terminal(run_cli, events):
    outcome = run_cli("run", "\x1b[2Jgone.csv", "--key", "client")
    assert "\\x1b[2Jgone.csv" in outcome.err
    assert "\x1b" not in outcome.err


def test_verbose_adds_the_traceback(run_cli, events):
    assert "Traceback" in run_cli("run", events, "--key", "clint", "--verbose").err
