"""The reference is what the docstrings say today."""

from pathlib import Path

from docs.generate_reference import page
from freqsketch.sketches import Sample

WRITTEN = (Path(__file__).parent.parent / "docs/reference/api.md").read_text()


def test_the_page_is_current():
    assert page() == WRITTEN, "run `make reference`"


def test_a_changed_docstring_would_make_it_stale(monkeypatch):
    monkeypatch.setattr(Sample, "__doc__", "Something else.")
    assert page() != WRITTEN


def test_it_has_the_public_members():
    members = [name for name in vars(Sample) if not name.startswith("_")]
    assert members
    assert [name for name in members if f"- `{name}" not in WRITTEN] == []
