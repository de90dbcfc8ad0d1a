import json

import pytest

from .events import read_rows
from .setting import RELEASES


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def rows(release):
    return read_rows(release / "events.csv")


@pytest.fixture(scope="module")
def commands(release):
    return json.loads((release / "commands.json").read_text())


@pytest.fixture
def amending(commands):
    """The commands of the groups that keep late records. Views and hashed keys are as old as they are."""
    if "amending" not in commands:
        pytest.skip("this release had no amendments, views or hashed keys")
    return commands["amending"]
