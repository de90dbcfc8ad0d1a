"""The files for operators pass their checks, and a mistake in each would not. Grafana is not run."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from freqsketch.pipelines.cli import freqsketch
from tests.support.installation import ROOT
from tests.support.prometheus import require
from tests.support.stored import part, write_record

MONITORING, BIN = ROOT / "infra/monitoring", Path(sys.executable).parent
UNITS = ("freqsketch.service", "freqsketch-compact.service")
COMMANDS = {
    "config": ["promtool", "check", "config", "--lint-fatal", "prometheus.yaml"],
    "rules": ["promtool", "test", "rules", "alerts_test.yaml"],
    "unit": ["systemd-analyze", "verify", "./freqsketch.service", "./freqsketch-compact.service"],
    "manifest": [str(BIN / "kubernetes-validate"), "--strict", "kubernetes.yaml"],
}
# A file, a right and a wrong text in it, and what the check must then say.
MISTAKES = {
    "config": [("alerts.yaml", "quantile_over_time", "quantile_in_time", "quantile_in_time")],
    "rules": [("alerts.yaml", "freqsketch_estimate_lower", "freqsketch_estimate", "doubtful")],
    "unit": [(name, "RestartSec", "RestartSecs", "RestartSecs") for name in UNITS],
    "manifest": [("kubernetes.yaml", "livenessProbe", "livelinessProbe", "livelinessProbe")],
    "dashboard": [
        ("dashboard.json", '"gridPos"', '"position"', "position"),
        ("dashboard.json", '"legendFormat"', '"legend"', "legend"),
        ("dashboard.json", '"w": 24', '"w": 25', "gridPos.w"),
    ],
}


def complaints(check, folder):
    """systemd passes over a setting that it does not know, with only a warning."""
    if check == "dashboard":
        command, folder = ["go", "run", ".", folder / "dashboard.json"], Path(__file__).with_name("dashboard")
    else:
        command = COMMANDS[check]
    require(command[0])
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode or (check == "unit" and any(name in done.stderr for name in UNITS)):
        return f"status {done.returncode}: {done.stdout}{done.stderr}"
    return ""


@pytest.mark.parametrize("check", MISTAKES)
def test_the_file_passes_and_a_mistake_would_not(check, tmp_path):
    folder = shutil.copytree(MONITORING, tmp_path / "monitoring")
    for unit in map(folder.joinpath, UNITS):
        unit.write_text(unit.read_text().replace("/opt/freqsketch/bin", str(BIN)))  # The program must exist.
    assert complaints(check, folder) == ""
    for name, right, wrong, complaint in MISTAKES[check]:
        sound = (folder / name).read_text()
        (folder / name).write_text(sound.replace(right, wrong, 1))
        assert complaint in complaints(check, folder)
        (folder / name).write_text(sound)


def test_the_manifests_settings_are_those_of_run_and_its_probes_find_the_port(tmp_path):
    settings, _, deployment, _ = yaml.safe_load_all((MONITORING / "kubernetes.yaml").read_text())
    container, _ = deployment["spec"]["template"]["spec"]["containers"]
    [(name, text)] = settings["data"].items()
    assert container["command"][1:] == [
        "run",
        "--config",
        f"{container['volumeMounts'][0]['mountPath']}/{name}",
    ]
    (tmp_path / name).write_text(text)
    with freqsketch.make_context("freqsketch", ["run"]) as root:
        parsed = freqsketch.commands["run"].make_context("run", ["--config", str(tmp_path / name)], root)
    assert parsed.params["metrics"].port == container["ports"][0]["containerPort"]
    assert parsed.params["consumer_group"] == tomllib.loads(text)["run"]["consumer-group"]


def test_compaction_keeps_the_folder_that_the_job_writes(run_cli, tmp_path, monkeypatch):
    settings, _, deployment, _ = yaml.safe_load_all((MONITORING / "kubernetes.yaml").read_text())
    job, compaction = deployment["spec"]["template"]["spec"]["containers"]
    assert job["volumeMounts"] == compaction["volumeMounts"]
    monkeypatch.chdir(tmp_path)
    in_pod = settings["data"]["freqsketch.toml"].replace(job["volumeMounts"][1]["mountPath"], "mounted")
    for text in (in_pod, (MONITORING / "freqsketch.toml").read_text()):
        Path("settings.toml").write_text(text)
        write_record(folder := tomllib.loads(text)["run"]["sketches"], part(0, "ab"))
        assert "made windows: 1 of 1h, 1 of day" in run_cli("compact", "--config", "settings.toml").err
        assert run_cli("query", folder, "--stat=total").records[0]["value"] == 2
