import base64
import gzip
import json
import re

import pytest

from tests.support.stored import write


@pytest.fixture
def report(run_cli, tmp_path):
    """Stores sketches and runs the command on them. It gives the data in the page, which is at `.path`."""

    def make(sketches, *options):
        outcome = run_cli(
            "report", write(tmp_path / "stored.avro", sketches), "--output", make.path, *options
        )
        assert outcome.status == 0, outcome.err
        make.err = outcome.err
        packed = re.search(r'<script id="data"[^>]*>([^<]*)<', make.path.read_text())[1]
        return json.loads(gzip.decompress(base64.b64decode(packed)))

    make.path = tmp_path / "report.html"
    return make
