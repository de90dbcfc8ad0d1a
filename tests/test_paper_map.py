"""Every function and test that the page on the paper names exists."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs/how-it-works/paper.md").read_text()
REFERENCE = r"`([\w./]+\.py)::(\w+)`"


def exists(path, name):
    file = ROOT / ("tests/sketches" if name.startswith("test_") else "sketches") / path
    nodes = ast.walk(ast.parse(file.read_text())) if file.exists() else ()
    return any(isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == name for node in nodes)


def test_every_name_exists():
    assert [reference for reference in re.findall(REFERENCE, PAGE) if not exists(*reference)] == []


def test_every_result_has_code_and_a_test():
    table = PAGE.split("| In the paper | Code | Test |\n|---|---|---|\n")[1].split("\n\n")[0]
    for line in table.splitlines():
        _, result, code, test, _ = line.split("|")
        assert "**" in result or (re.search(REFERENCE, code) and "::test_" in test), result
