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
