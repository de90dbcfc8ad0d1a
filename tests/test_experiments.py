"""The experiments measure what they say."""

import pytest

from benchmarks import datasets, experiments
from benchmarks.experiments_errors import Subject, measure
from benchmarks.harness import Options

SAMPLERS = ["ℓ1 (ppswor)", "ℓ2 (lp)", "ℓ2 with replacement", "concave"]
ADVISED = ["advice, k_p = k_u", "advice, k_u = 32"]


def test_the_conditional_method_agrees_with_the_real_errors():
    subject = Subject(datasets.uniform(6000, 600))
    conditional, direct = measure(subject, 128, ["distinct"], runs=30)
    assert {sketch for sketch, _ in conditional} == {"universal", *SAMPLERS, *ADVISED}
    for place in [*((sketch, "distinct") for sketch in SAMPLERS), (ADVISED[0], "moment:3")]:
        assert conditional[place] != direct[place], f"{place} has no conditional error of its own"
        assert conditional[place] == pytest.approx(direct[place], rel=0.4), place


def test_a_quick_run_gives_its_tables_and_plots(tmp_path):
    tables = experiments.run(Options(quick=True, output=tmp_path))
    moments, counts, agreement, *_ = tables
    assert list(moments.columns) == ["Data", "Statistic", "universal", *SAMPLERS[:3], *ADVISED]
    assert list(counts.columns) == ["Data", "Statistic", "universal", *SAMPLERS[:2], "concave"]
    assert [row[0] for row in agreement.rows] == [*SAMPLERS, *ADVISED]
    assert all(table.rows and {len(row) for row in table.rows} == {len(table.columns)} for table in tables)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["counts.png", "moments.png", "ranks.png"]
