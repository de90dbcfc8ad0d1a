import base64
import gzip
import json
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.support.programs import give_up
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


@pytest.fixture(scope="package")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        give_up("the report's tests need Chromium on the PATH")
    quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def visit(browser):
    """Opens a report. A complaint in the console, or a request for anything else, fails the test."""
    contexts, faults = [], []

    def open_page(path, device):
        contexts.append(browser.new_context(offline=True, timezone_id="Asia/Tokyo", **device))
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda asked: asked.url.startswith(path.as_uri()) or faults.append(asked.url))
        page.goto(path.as_uri())
        page.wait_for_function("() => document.body.dataset.ready || /could not/.test(summary.textContent)")
        assert faults == []
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []
