"""The deployment's files pass their linters and schemas, and agree with each other. None is run here."""

import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from tests.support.installation import ROOT
from tests.support.programs import give_up

PATH = os.pathsep.join((str(Path(sys.executable).parent), os.environ["PATH"]))
DOCKERFILE, COMPOSE = ROOT / "infra/Dockerfile", ROOT / "infra/flink/compose.yaml"
WORKFLOWS = sorted((ROOT / ".github/workflows").iterdir())
SCRIPTS = [
    path
    for path in (ROOT / ".ci/run", *sorted((ROOT / "infra").rglob("*")))
    if path.is_file() and path.read_bytes().startswith(b"#!/usr/bin/env bash")
]
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]

# Each linter's files, and a mistake in the first of them that it must report.
LINTERS = {
    "hadolint": (["hadolint"], [DOCKERFILE], "--from=beam", "--from=worker", "DL3023"),
    "shellcheck": (["shellcheck"], SCRIPTS, '"$0"', "$0", "SC2086"),
    "actionlint": (["actionlint"], WORKFLOWS, "run: .ci/run", "run: .ci/run $FLAGS", "SC2086"),
    "workflow schema": (
        ["check-jsonschema", "--builtin-schema=vendor.github-workflows"],
        WORKFLOWS,
        "timeout-minutes",
        "timeout",
        "timeout",
    ),
    "compose schema": (
        ["check-jsonschema", "--builtin-schema=vendor.compose-spec"],
        [COMPOSE],
        "network_mode",
        "network",
        "'network'",
    ),
}


def lint(command, paths):
    # Without shellcheck, actionlint would pass over the workflows' scripts in silence.
    for program in ("actionlint", "shellcheck") if command[0] == "actionlint" else command[:1]:
        if not shutil.which(program, path=PATH):
            give_up(f"this test needs {program} on the PATH")
    environment = {**os.environ, "PATH": PATH}
    return subprocess.run([*command, *paths], env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("linter", LINTERS)
def test_the_files_pass_and_a_mistake_would_not(linter, tmp_path):
    command, paths, right, wrong, complaint = LINTERS[linter]
    done = lint(command, paths)
    assert done.returncode == 0, done.stdout + done.stderr
    (spoilt := tmp_path / paths[0].name).write_text(paths[0].read_text().replace(right, wrong, 1))
    done = lint(command, [spoilt])
    assert done.returncode == 1 and complaint in done.stdout


def test_the_images_have_the_installed_version_of_beam():
    assert re.search(r"ARG BEAM=(\S+)", DOCKERFILE.read_text())[1] == version("apache-beam")
    flink = re.fullmatch(r"flink:(\d+\.\d+)\..*", SERVICES["jobmanager"]["image"])[1]
    assert SERVICES["jobserver"]["image"] == f"apache/beam_flink{flink}_job_server:{version('apache-beam')}"


def test_ports_are_published_on_loopback_alone():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.rsplit(":", 2)[0] for port in ports} == {"127.0.0.1"}


def test_the_build_context_has_what_the_images_need():
    admitted = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copied = re.findall(r"^COPY (?!--from)(\S+)", DOCKERFILE.read_text(), re.MULTILINE)
    packaged = re.findall(
        r'^(?:readme|"freqsketch\.\w+") = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.M
    )
    assert set(admitted) == {"pyproject.toml", "constraints.txt", "LICENSE", *packaged, *copied}
    assert all((ROOT / name).exists() for name in admitted)


def test_the_workflow_sets_the_variables_that_the_tests_read():
    sources = [*(ROOT / "tests/runners").glob("*.py"), ROOT / "tests/support/broker.py"]
    read = {name for path in sources for name in re.findall(r"FREQSKETCH_TEST_\w+", path.read_text())}
    assert (
        set(re.findall(r"FREQSKETCH_TEST_\w+", (ROOT / ".github/workflows/flink.yaml").read_text())) == read
    )
