import json
import os
import pty
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

from freqsketch.pipelines.cli import freqsketch, run
from freqsketch.pipelines.terminal.status import Status
from freqsketch.transforms import Monitor, read_sketches
from freqsketch.transforms.model.batches import Limits
from freqsketch.transforms.model.events import Tally
from tests.support.command import COMMAND

TALLY = "read 4 = sketched 4 + rejected 0 + late 0"


@pytest.mark.parametrize("name", freqsketch.commands)
def test_every_help_has_an_example(run_cli, name):
    assert re.search(rf"Examples?:\n +freqsketch {name}", run_cli(name, "--help").out)


def test_version(run_cli):
    assert run_cli("--version").out == f"freqsketch {version('freqsketch')}\n"


def test_beams_flags_may_stand_before_the_source(run_cli, events):
    outcome = run_cli("run", "--runner", "DirectRunner", "--runtime_type_check", events, "--key", "client")
    assert {record["statistic"]: record["value"] for record in outcome.records}["moment:2"] == 3**2 + 1


def test_a_pipe_gets_records_and_standard_error_one_line(run_cli, events):
    outcome = run_cli("run", events, "--key", "client", "--stat", "distinct")
    assert outcome.records == [
        {
            "window_start": None,
            "window_end": None,
            "group": None,
            "statistic": "distinct",
            "value": 2,
            "lower": 2,
            "upper": 2,
            "exact": True,
            "final": True,
            "events": 4,
        }
    ]
    assert [line for line in outcome.err.splitlines() if "compiling" not in line] == [TALLY]


def test_a_terminal_gets_a_table_and_a_progress_bar(events):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", events, "--key", "client", "--stat", "distinct"]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as job:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # how a terminal tells of its end
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", shown.decode())
    assert job.returncode == 0
    assert re.search(r"distinct +2 +exact", text)
    assert "100% 4 read" in text
    assert text.rstrip().endswith(TALLY)


def test_sketches_take_standard_output_from_the_estimates(events, capsysbinary):
    assert run(["run", events, "--key", "client", "--sketches", "-"]) == 0
    Path("piped.avro").write_bytes(capsysbinary.readouterr().out)
    assert [stored.sketch.events for stored in read_sketches("piped.avro")] == [4]


def test_rejects_can_go_to_standard_error(run_cli, events):
    with Path(events).open("a") as file:
        file.write("2026-01-01T00:01:20Z,a,many\n")
    outcome = run_cli("run", events, "--key", "client", "--value", "bytes", "--rejects", "/dev/fd/2")
    reject, tally = outcome.err.splitlines()[-2:]
    assert (json.loads(reject)["position"], tally) == (6, "read 5 = sketched 4 + rejected 1 + late 0")


def test_a_query_says_when_it_adds_up_two_runs(run_cli, events):
    run_cli("run", events, "--key", "client", "--sketches", "out/")
    assert run_cli("query", "out/").err == ""
    run_cli("run", events, "--key", "client", "--value", "bytes", "--sketches", "out/")
    said = run_cli("query", "out/").err
    assert "differ in `value`" in said and "added up 2 sources" in said


def test_the_flags_have_the_jobs_own_limits():
    defaults = {option.name: option.default for option in freqsketch.commands["run"].params}
    assert Limits(defaults["max_groups"], defaults["max_open_windows"]) == Limits()


def test_every_reject_of_one_line_is_listed(run_cli, events):
    Path("array.json").write_text(json.dumps([{"client": "a"}] * 30 + [{"other": 1}] * 3))
    run_cli("run", "array.json", "--key", "client", "--rejects", "rejects.jsonl")
    assert len(Path("rejects.jsonl").read_text().splitlines()) == 3


def test_mostly_rejected_input_is_read_only_if_allowed(run_cli, events):
    Path("mixed.jsonl").write_text(('{"client": "a"}\n' + '{"other": 1}\n' * 9) * 20)
    refused = run_cli("run", "mixed.jsonl", "--key", "client")
    assert refused.status == 2 and "--allow-rejects" in refused.err
    allowed = run_cli("run", "mixed.jsonl", "--key", "client", "--allow-rejects")
    assert allowed.err.endswith("read 200 = sketched 20 + rejected 180 + late 0\n")


def test_a_link_is_written_through(run_cli, events):
    Path("target.jsonl").write_text("old")
    Path("link.jsonl").symlink_to("target.jsonl")
    run_cli("run", events, "--key", "client", "--stat", "total", "--estimates", "link.jsonl")
    assert json.loads(Path("target.jsonl").read_text())["value"] == 4


def test_a_closed_pipe_is_no_error(events):
    with subprocess.Popen([*COMMAND, "run", events, "--key", "client"], stdout=-1, stderr=-1) as job:
        job.stdout.close()
        said = job.stderr.read().decode()
    assert job.returncode == 0
    assert "rror" not in said


def test_the_status_line_of_a_topic():
    from rich.console import Console

    monitor, console = Monitor(), Console(width=120)
    monitor.tally = Tally(1200, 3, 4)
    monitor.lag, monitor.watermark = 56_000, 60_500_000
    with console.capture() as line:
        console.print(Status(monitor).render())
    assert (
        line.get().strip()
        == "1,207 read · 0/s · lag 56,000 · watermark 1970-01-01T00:01:00Z · 3 rejected · 4 late"
    )
