import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.marks import marks_of

ROOT = Path(__file__).parent.parent

# Every test runs the kernels with bounds checking.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
# Or the notice that kernels compile is among the warnings of whichever test first needs one.
logging.getLogger("freqsketch.sketches.compiled").disabled = True

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

pytest_plugins = ["tests.support.broker", "tests.support.installation", "tests.support.s3"]


def pytest_make_parametrize_id(val, argname):
    """Keeps binary data out of names: gzip stamps the time, and all processes must find the same tests."""
    return argname if isinstance(val, bytes) and not val.isascii() else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks each test with what it needs.

    Tests that share a costly fixture go to one process: those of a file, and all that need the wheel.
    """
    for item in items:
        path = item.path.relative_to(ROOT / "tests")
        for mark in marks_of(item, path):
            item.add_marker(mark)
        needs_wheel = path.parts[0] in ("runners", "test_packaging.py")
        item.add_marker(
            pytest.mark.xdist_group("wheel" if needs_wheel else ".".join(path.with_suffix("").parts))
        )


@pytest.fixture(scope="session")
def data_folder():
    """The folder of public data sets, which is not part of the repository."""
    folder = os.environ.get("FREQSKETCH_DATA")
    if not folder:
        pytest.skip("set FREQSKETCH_DATA to a folder of public data sets")
    return Path(folder)


@pytest.fixture
def run_cli(capsys):
    """Runs the command line in this process: `run_cli("query", folder)` has status, out, err and records."""
    from freqsketch.pipelines.cli import run
    from tests.support.command import Outcome

    def invoke(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return invoke
