"""The notebook and the YAML pipeline, beside DuckDB's exact answers."""

import subprocess
import sys
from pathlib import Path

import duckdb
import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parent.parent / "examples"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    with (path := tmp_path_factory.mktemp("examples") / "events.csv").open("w") as file:
        subprocess.run([sys.executable, EXAMPLES / "traffic.py"], stdout=file, check=True)
    return path


def test_the_notebook(events, tmp_path, monkeypatch):
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": EXAMPLES}}).execute()
    outputs = [one for cell in notebook.cells for one in cell.get("outputs", ())]
    pages = [one.data["text/html"] for one in outputs if one.output_type == "execute_result"]
    [(heaviest, total)] = duckdb.sql(
        f"SELECT client, count(*) FROM '{events}' GROUP BY 1 ORDER BY 2 DESC LIMIT 1"
    ).fetchall()
    assert len(pages) == 4
    assert f"key {heaviest}</th><td>{total:,}" in pages[2]
    assert "west" in pages[3]


def test_the_yaml_pipeline(events):
    duckdb.sql(f"SELECT region, client FROM '{events}'").write_parquet(str(events.with_suffix(".parquet")))
    runner = "--runner=apache_beam.runners.portability.fn_api_runner.FnApiRunner"
    command = [
        sys.executable,
        "-m",
        "apache_beam.yaml.main",
        f"--yaml_pipeline_file={EXAMPLES}/pipeline.yaml",
        runner,
    ]
    done = subprocess.run(command, cwd=events.parent, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    found = duckdb.sql(
        f"""SELECT "group", statistic, value FROM '{events.parent}/estimates*.parquet'"""
    ).fetchall()
    totals = f"(SELECT region, count(*) AS n FROM '{events}' GROUP BY region, client)"
    truth = duckdb.sql(f"SELECT region, count(*) FILTER (n >= 100) FROM {totals} GROUP BY region").fetchall()
    assert {(group, value) for group, name, value in found if name == "threshold:100"} == set(truth)
    assert min(value for _, name, value in found if name == "top:3") >= 1000
