"""Filters, derived fields and several groups, from the command line."""

import pytest


@pytest.fixture
def log(tmp_path):
    rows = [
        f"2026-01-31,{9 + n // 15:02}:00:{n:02},192.0.2.{n % 3},{'eu' if n % 2 else 'us'}" for n in range(30)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["date,time,client,region", *rows]))
    return tmp_path / "log.csv"


def test_a_date_and_a_time_in_two_columns(run_cli, log):
    flags = ("--let", "at=date || ' ' || time", "--time", "at", "--window", "1h", "--stat", "total")
    outcome = run_cli("run", log, "--key", "client", *flags)
    assert [(r["window_start"][11:16], r["value"]) for r in outcome.records] == [("09:00", 15), ("10:00", 15)]
    assert outcome.err.endswith("late 0\n")


@pytest.mark.parametrize("command", ["run", "profile"])
@pytest.mark.parametrize(("where", "kept"), [("region = 'eu'", 15), ("region <> 'asia'", 30)])
def test_the_closing_line_counts_the_filtered(run_cli, log, command, where, kept):
    outcome = run_cli(
        command, log, "--key", "net", "--let", "net=ip_prefix(client, 24, 48)", "--where", where
    )
    assert outcome.err.endswith(f"read 30 = sketched {kept} + rejected 0 + late 0 + filtered {30 - kept}\n")


def test_by_repeats(run_cli, log):
    outcome = run_cli("run", log, "--key", "time", "--by", "region", "--by", "client", "--stat", "total")
    expected = {f"{region}|192.0.2.{n}": 5 for region in ("eu", "us") for n in range(3)}
    assert {record["group"]: record["value"] for record in outcome.records} == expected


def test_a_second_filter_is_refused(run_cli, log):
    outcome = run_cli("run", log, "--key", "client", "--where", "true", "--where", "false")
    assert outcome.status == 2
    assert "give --where once" in outcome.err
