"""Every name, argument and flag of a release is still there, and takes what it took."""

import json
from pathlib import Path

import pytest

from .surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*/surface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# The manual of 8c84d89 says that of a Batch only its length, window and group are public.
UNPUBLISHED = ("Batch", *(f"Batch.{name}" for name in ("keys", "values", "rejected", "late", "spans")))
# Beam calls these, by position.
HOOKS = ("expand", "display_data", "default_label")
# Its default of 250,000 became None, which refuses no job that 250,000 allowed.
LIFTED = {"max_open_windows": "None", "--max-open-windows": None}


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def breaks(before, now):
    """The parameters for which a call that worked may fail, or mean something else."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(before):
        if kind.startswith("VAR_"):
            kept = any(other == kind for _, other, _ in now)
        else:
            new_place, new_kind, new_default = places.get(name, (None, None, None))
            same_place = kind not in POSITIONAL or (new_place, new_kind) == (place, kind)
            kept = name in places and same_place and new_default == LIFTED.get(name, default or new_default)
        if not kept:
            yield name
    known = {name for name, _, _ in before}
    yield from (n for n, kind, default in now if n not in known and not default and "VAR_" not in kind)


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ([["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"], ["c", "KEYWORD_ONLY", "None"]], []),
        ([["a", POSITIONAL[1], None]], ["b"]),
        ([["b", POSITIONAL[1], "1"], ["a", POSITIONAL[1], None]], ["a", "b"]),
        ([["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "2"], ["c", "KEYWORD_ONLY", None]], ["b", "c"]),
    ],
)
def test_the_comparison_sees_a_break(now, broken):
    assert list(breaks([["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"]], now)) == broken


def test_names_keep_their_arguments(released, today):
    names = {
        path: parameters
        for path, parameters in released["names"].items()
        if path.split(".", 2)[2] not in UNPUBLISHED and not path.endswith(HOOKS)
    }
    assert len(names) > 100
    assert names.keys() - today["names"].keys() == set()
    broken = {path: list(breaks(before, today["names"][path])) for path, before in names.items() if before}
    assert {path: found for path, found in broken.items() if found} == {}


def test_commands_keep_their_flags(released, today):
    for command, flags in released["commands"].items():
        now = today["commands"][command]
        for flag, before in flags.items():
            default = LIFTED.get(flag, before["default"])
            assert (now[flag]["takes"], now[flag]["default"]) == (before["takes"], default), flag
            assert now[flag]["repeats"] >= before["repeats"], flag
        required = {flag for flag, facts in now.items() if facts["required"]}
        assert required <= {flag for flag, facts in flags.items() if facts["required"]}
