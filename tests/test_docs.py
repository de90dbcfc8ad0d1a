"""Runs every example in the README and the manual, page by page, in a folder that holds `events.csv`.

The README, the tutorial and the recipes start without that file, as a fresh clone does.

`pycon` blocks are doctests and `python` blocks are run. In `console` blocks each `$ ` line must succeed, and
the lines shown below it must be among those that it prints on a terminal. `sh` blocks, which install or
deploy something, are not run, but their `freqsketch` flags must exist.
"""

import csv
import doctest
import io
import os
import re
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from freqsketch.pipelines.cli import freqsketch
from freqsketch.transforms.runners.flags import beam_flags_taking_values

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BROKER = "localhost:9092"
MAKE_EVENTS = "python examples/traffic.py > events.csv"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block):
    """Each command of a console block, with the lines shown below it."""
    for entry in re.split(r"^\$ ", re.sub(r"\\\n\s*", "", block), flags=re.MULTILINE)[1:]:
        command, *shown = entry.splitlines()
        yield command, shown


@pytest.fixture(scope="session")
def events_csv():
    return subprocess.run(
        [sys.executable, ROOT / "examples/traffic.py"], capture_output=True, check=True
    ).stdout


@pytest.fixture(scope="session")
def requests_topic(broker, events_csv):
    rows = list(csv.DictReader(io.StringIO(events_csv.decode())))[::20]
    broker.topic("requests", partitions=2)
    broker.produce("requests", [row | {"bytes": int(row["bytes"])} for row in rows])
    return broker.bootstrap


@pytest.fixture
def terminal(run_cli, monkeypatch, events_csv):
    """Runs a command line and gives what it prints. A live job is stopped once it has read the topic."""

    def run(command):
        if command == MAKE_EVENTS:  # It is run once for all pages.
            Path("events.csv").write_bytes(events_csv)
            return ""
        words = shlex.split(command, comments=True)
        if words[0] != "freqsketch" or {"|", ">", "<"} & set(words):
            path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
            script = ["bash", "-o", "pipefail", "-c", command]
            done = subprocess.run(
                script, capture_output=True, text=True, env=os.environ | {"PATH": path}, check=False
            )
            assert done.returncode == 0, f"{command}\n{done.stderr}"
            return done.stdout + done.stderr
        if words[1] == "run" and words[2].startswith("kafka:") and "--until-end" not in words:
            words.append("--until-end")
        with monkeypatch.context() as patch:
            patch.setenv("COLUMNS", "100")
            if "-" not in words:
                patch.setattr(sys.stdout, "isatty", lambda: True)
            if "--follow" in words:
                stop_soon(patch)
            outcome = run_cli(*words[1:])
        assert outcome.status == 0, f"{command}\n{outcome.err}"
        return re.sub(r"\x1b\[[0-9;]*m", "", outcome.out + outcome.err)

    return run


def stop_soon(patch):
    """Presses Ctrl-C two seconds after the command has begun to listen for it."""
    import signal

    def listen(number, handler):
        if number == signal.SIGINT and handler:
            threading.Timer(2, handler).start()

    patch.setattr(signal, "signal", listen)


def needs_broker(language, block):
    return language in ("console", "python", "pycon") and BROKER in block


def marked(page):
    marks = [pytest.mark.broker] if any(needs_broker(*block) for block in blocks(page)) else []
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_examples(page, request, terminal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    if page.stem not in ("README", "tutorial") and page.parent.name != "recipes":
        terminal(MAKE_EVENTS)
    Path("examples").symlink_to(ROOT / "examples")
    names = {"__name__": "__main__"}
    for language, block in blocks(page):
        if needs_broker(language, block):
            block = block.replace(BROKER, request.getfixturevalue("requests_topic"))
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, page.name, 0)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
            complaints = []
            runner.run(test, out=complaints.append, clear_globs=False)
            assert not complaints, "".join(complaints)
            names = test.globs
        elif language == "toml" and (named := re.match(r"# (\S+\.toml)", block)):
            Path(named[1]).write_text(block)
        elif language == "console":
            for command, shown in commands(block):
                printed = terminal(command)
                lines = {" ".join(line.split()) for line in printed.splitlines()} | {"...", ""}
                assert [line for line in shown if " ".join(line.split()) not in lines] == [], (
                    f"{command}\n{printed}"
                )


@each_page
def test_every_flag_exists(page):
    text = re.sub(r"\\\n\s*", "", page.read_text())
    for name, rest in re.findall(rf"freqsketch ({'|'.join(freqsketch.commands)}) ([^`|\n]*)", text):
        known = {flag for option in freqsketch.commands[name].params for flag in option.opts} | {"--help"}
        assert set(re.findall(r"(?<!\S)--[\w-]+", rest)) <= known | set(beam_flags_taking_values()), rest


@each_page
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_manual_names_every_flag():
    text = " ".join(page.read_text() for page in PAGES if page.stem != "api")
    for command in freqsketch.commands.values():
        flags = [option.opts[-1] for option in command.params if not getattr(option, "hidden", True)]
        assert [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", text)] == []


@pytest.mark.parametrize("page", sorted((ROOT / "docs/recipes").glob("*.md")), ids=lambda page: page.stem)
def test_a_recipe_starts_from_a_question_and_is_run(page):
    assert page.read_text().splitlines()[0].endswith("?")
    assert {language for language, _ in blocks(page)} in ({"console"}, {"console", "pycon"})


def test_docstring_examples():
    import importlib

    sources = [
        path for layer in ("sketches", "transforms", "pipelines") for path in (ROOT / layer).rglob("*.py")
    ]
    with_examples = [path for path in sources if ">>> " in path.read_text()]
    assert with_examples
    for path in with_examples:
        module = importlib.import_module(
            ".".join(("freqsketch", *path.relative_to(ROOT).with_suffix("").parts))
        )
        assert doctest.testmod(module, optionflags=doctest.ELLIPSIS).failed == 0, path


def test_the_files_that_contributors_are_sent_to_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "CONTRIBUTING.md").read_text())
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / path).exists()] == []
