"""A first run has other processes compile what it will need, says so, and leaves none of them behind."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from examples.traffic import two_hours
from freqsketch.pipelines import first_run
from freqsketch.pipelines.terminal.progress import last_line
from freqsketch.sketches.compiler.activity import activity
from tests.support.installation import output_of

STAGES = """
import os, pathlib, time
from freqsketch.sketches.compiled import kernel
from freqsketch.sketches.compiler.ahead import variant

@kernel
def double(number: int) -> int: return 2 * number
@kernel
def halve(number: float) -> float: return number / 2

def both():
    yield from (variant(double), variant(halve))

def stuck():
    wanted = variant(double)
    if "PARENT" in os.environ and os.environ["PARENT"] != str(os.getpid()):
        with double.entry(wanted.signature).claim():
            pathlib.Path("claimed").touch()
            time.sleep(600)
    yield from (wanted, variant(halve))
"""
START = """
import os, pathlib, psutil, sys, time, stages
from freqsketch.sketches.compiler.ahead import helping
os.environ["PARENT"] = str(os.getpid())
children, misses = psutil.Process().children, lambda kernel: len(kernel.stats.cache_misses)
def until(condition):
    while not condition(): time.sleep(0.02)
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "stages.py").write_text(STAGES)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
    started = []

    def begin(script):
        command = [sys.executable, "-c", START + script]
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield begin
    for process in started:
        with process:
            process.kill()


def test_helpers_compile_for_two_jobs_at_once_and_a_later_job_starts_none(start):
    script = """
with helping([stages.both], 1):
    helpers = len(children())
    until(lambda: not children() and all(one.entry(kinds).read() for one, kinds in stages.both()))
    print(stages.double(4), stages.halve(1.0), misses(stages.double) + misses(stages.halve), helpers)
"""
    at_once = [job.communicate()[0].split() for job in [start(script), start(script)]]
    assert [printed[:3] for printed in at_once] == [["8", "0.5", "0"]] * 2
    assert "1" in [printed[3] for printed in at_once]
    assert start(script).communicate()[0] == "8 0.5 0 0\n"


def test_a_job_does_other_work_while_it_waits_and_takes_over_from_a_helper_that_dies(start):
    script = """
import threading
with helping([stages.stuck], 1):
    until(pathlib.Path("claimed").exists)
    threading.Thread(target=lambda: (until(lambda: stages.halve.signatures), children()[0].kill())).start()
    print(stages.double(4), misses(stages.double), misses(stages.halve))
"""
    assert start(script).communicate()[0] == "8 1 1\n"


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT], ids=["killed", "interrupted"])
def test_no_helper_outlives_its_job(start, ending):
    job = start("""
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
with helping([stages.stuck], 1):
    until(pathlib.Path("claimed").exists)
    print(children()[0].pid, flush=True)
    time.sleep(600)
""")
    helper = psutil.Process(int(job.stdout.readline()))
    job.send_signal(ending)
    job.wait()
    with pytest.raises(psutil.NoSuchProcess):
        for _ in range(3000):
            if helper.status() == psutil.STATUS_ZOMBIE:  # where nothing reaps orphans
                raise psutil.NoSuchProcess(helper.pid)
            time.sleep(0.02)


CALLED = """
import json, sys
from freqsketch.pipelines import cli, first_run
from freqsketch.sketches.compiler import ahead
stages = []
first_run.helping = lambda wanted, _: stages.extend(wanted) or ahead.helping([], 0)
for command in json.load(sys.stdin):
    assert cli.run(command) == 0
first_run.for_stored_sketches()
unused = [one.__name__ for stage in stages for one, signature in stage() if signature not in one.signatures]
print(json.dumps([sorted({stage.__name__ for stage in stages}), unused]))
"""


def test_every_kernel_that_is_compiled_ahead_is_then_called_with_those_types(broker, tmp_path):
    events = list(two_hours(20_000))
    rows = [events[0].keys(), *(event.values() for event in events)]
    (tmp_path / "events.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    broker.produce(topic := broker.topic(), events, settings={"compression.type": "lz4"})
    flags = ["--key=client", "--time=time", "--window=1h", "--size=3000", "--stat=distinct"]
    commands = [
        ["run", "events.csv", *flags, "--value=bytes", "--sketches=hours/"],
        ["run", broker.url(topic), "--until-end", *flags],
        ["query", "hours/"],
    ]
    printed = output_of(sys.executable, "-P", "-c", CALLED, input=json.dumps(commands), cwd=tmp_path)
    stages, unused = json.loads(printed.splitlines()[-1])
    own = [
        name
        for name, value in vars(first_run).items()
        if getattr(value, "__module__", "") == first_run.__name__
    ]
    assert stages == sorted(name for name in own if not name.startswith(("_", "for_")))
    assert unused == []


def test_the_status_line_says_that_kernels_compile_and_moves(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    shown = ""

    def watch(condition):
        nonlocal shown
        shown = ""
        while not condition():
            time.sleep(0.05)
            shown += capsys.readouterr().err

    with last_line(lambda: "9 lines"):
        with activity.compiling("example"):
            watch(lambda: sum(f"{frame} compiling kernels" in shown for frame in "-\\|/") > 1)
            watch(lambda: "compiling kernels" in shown)
            assert " lines" not in shown
        watch(lambda: " lines" in shown)
