import time
from datetime import UTC, datetime

import pytest

from tests.support.stored import MIDNIGHT, MINUTE

KEEP = ("--keep=1m:2h", "--keep=1h:2d", "--keep=day")
DAY = 1440


def instant(minute):
    return datetime.fromtimestamp((MIDNIGHT + minute * MINUTE) / 1e6, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "stored"


@pytest.fixture
def compact(run_cli, folder, monkeypatch):
    """Runs the command at a minute of the stored sketches' time, without grace."""

    def run(minute, *flags, place=folder, status=0):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time_ns", lambda: (MIDNIGHT + minute * MINUTE) * 1000)
            outcome = run_cli("compact", place, "--grace=0s", *(flags or KEEP))
        assert outcome.status == status, outcome.err
        return outcome.err

    return run


@pytest.fixture
def totals(run_cli, folder):
    def ask(*flags, place=folder):
        return [record["value"] for record in run_cli("query", place, "--stat=total", *flags).records]

    return ask
