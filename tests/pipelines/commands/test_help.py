"""Each command's help has its flags under headings."""

import re

import pytest

from freqsketch.pipelines.cli import freqsketch


def flags_in(text):
    return re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)


@pytest.mark.parametrize("name", [name for name in freqsketch.commands if name != "demo"])
def test_every_flag_is_listed_once_under_a_heading(run_cli, name):
    text = run_cli(name, "--help").out
    options = [option for option in freqsketch.commands[name].params if not getattr(option, "hidden", True)]
    assert sorted(flags_in(text)) == sorted([option.opts[-1] for option in options] + ["--help"])
    assert flags_in(text.split("\nGeneral:\n")[1]) == ["--config", "--verbose", "--help"]


def test_the_common_flags_come_first(run_cli):
    assert flags_in(run_cli("run", "--help").out)[:5] == ["--key", "--value", "--time", "--window", "--stat"]
