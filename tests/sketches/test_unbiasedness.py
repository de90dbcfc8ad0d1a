"""Every kind of sketch is unbiased and its intervals cover, when keys span shards that are stored and merged.

So are comparisons, of steady keys and of keys that drift; histories; and functions of several sketches.

The runs are seeded, so they never flicker. With new seeds a right sketch would fail one bias check (4.5
standard errors) about once in 10,000 times, allowing for skew, and one coverage check (under 86% of 120 runs,
when 95% is true) about once in 10,000. That is under 2% for the whole suite.
"""

from functools import cache

import numpy as np
import pytest

from freqsketch.sketches import across, compare, joint
from freqsketch.sketches.statistics import as_statistic
from freqsketch.sketches.stored import from_bytes
from tests.support.kinds import BY_NAME, merged, scattered
from tests.support.shapes import gini, top_share

RUNS, SIZE, BAND = 120, 96, 4.5
FREQUENCIES = np.ceil(400 / np.arange(1, 1201) ** 0.7)
PARTS = scattered(FREQUENCIES, 3)
ODD = np.arange(len(FREQUENCIES)) % 2 == 1


def is_odd(key):
    return int(key) % 2 == 1


QUESTIONS = [
    ("distinct", None),
    ("moment:2", None),
    ("threshold:10.5", None),
    ("cap:5", None),
    ("total", is_odd),
    (np.sqrt, is_odd),
]
TRUTH = np.array(
    [as_statistic(f)(FREQUENCIES[ODD] if where else FREQUENCIES).sum() for f, where in QUESTIONS]
)


SHIFTED = np.roll(FREQUENCIES, 301)
LATER = {
    "steady": np.random.default_rng(0).poisson(FREQUENCIES / 3) * 3.0,
    "drifting": np.where(np.arange(len(FREQUENCIES)) % 5 < 2, 0, SHIFTED),
}
EARLIER = np.where(np.arange(len(FREQUENCIES)) % 7 == 6, 0, FREQUENCIES)
PAIR_QUESTIONS = [
    ("both", None, lambda a, b: (a > 0) & (b > 0)),
    ("new", None, lambda a, b: (a == 0) & (b > 0)),
    ("gone", is_odd, lambda a, b: (a > 0) & (b == 0)),
    ("change", None, lambda a, b: abs(a - b)),
    ("retention", None, lambda a, b: (a * b > 0) / np.count_nonzero(a)),
    ("new-weight", None, lambda a, b: b * (a == 0)),
    ("join-size", None, lambda a, b: a * b),
    ("crossed:10.5", None, lambda a, b: (a < 10.5) & (b >= 10.5)),
    (lambda a, b: np.sqrt(b) - np.log1p(a), is_odd, lambda a, b: np.sqrt(b) - np.log1p(a)),
]
RANDOM = np.random.default_rng(1)
HISTORY = np.array([RANDOM.poisson(np.roll(FREQUENCIES, 40 * n) / 8) * 1.0 for n in range(5)])
MEASURES = {
    "peak": HISTORY.max(axis=0),
    "count": np.count_nonzero(HISTORY, axis=0),
    "count:2": (HISTORY >= 2).sum(axis=0),
    "excess:1": np.maximum(HISTORY - 1, 0).sum(axis=0),
}
HISTORY_QUESTIONS = [("distinct", None), ("threshold:3", None), (lambda n: n == 2, is_odd), ("total", None)]
JOINT_QUESTIONS = [
    (lambda a, b, c, *_: (a > 0) | (b > 0) | (c > 0), None),
    (lambda a, b, c, *_: (a == 0) & (b > 0) & (c > 0), None),
    (lambda *sides: np.max(sides, axis=0) >= 4, is_odd),
    (lambda *sides: np.count_nonzero(sides, axis=0) >= 3, None),
]
SHAPES = [("gini", None), ("top-share:0.2", None), ("quantile:0.5", None), ("gini", is_odd)]
SUBJECTS = [*BY_NAME, *LATER, *MEASURES, "joint:3", "joint:5"]
every_subject = pytest.mark.parametrize("name", SUBJECTS)


def stored(kind, parts, seed, size=SIZE):
    # Half the runs merge parts of unequal size, and shrink the result.
    sketches = kind.last_sketches(parts, (2 * size, 4 * size, 2 * size) if seed % 2 else size, seed)
    sketches[1] = from_bytes(sketches[1].to_bytes())
    return merged(sketches).compact(size)


def in_three(frequencies):
    """Whole numbers, whose sums are not rounded across a threshold."""
    pieces = np.random.default_rng(0).multinomial(frequencies.astype(int), [1 / 3] * 3).T
    return [(np.flatnonzero(piece), piece[piece > 0]) for piece in pieces]


@cache
def windows(seed):
    return [stored(BY_NAME["universal"], in_three(row), seed, SIZE << n % 2) for n, row in enumerate(HISTORY)]


@cache
def answers(name):
    """Value, lower and upper bound, for each run and question; and each question's true answer."""
    if name in LATER:
        universal, sides = BY_NAME["universal"], [scattered(side, 3) for side in (EARLIER, LATER[name])]
        tables = [
            compare(stored(universal, sides[0], seed), stored(universal, sides[1], seed, SIZE << seed % 3))
            for seed in range(RUNS)
        ]
        questions = [question[:2] for question in PAIR_QUESTIONS]
        truth = [
            g(EARLIER, LATER[name])[ODD if where else slice(None)].sum() for _, where, g in PAIR_QUESTIONS
        ]
    elif name in MEASURES:
        tables, questions = [across(windows(seed), name) for seed in range(RUNS)], HISTORY_QUESTIONS
        truth = [
            as_statistic(f)(MEASURES[name][ODD if where else slice(None)]).sum() for f, where in questions
        ]
    elif name.startswith("joint:"):
        count, questions = int(name[-1]), JOINT_QUESTIONS
        tables = [joint(*windows(seed)[:count]) for seed in range(RUNS)]
        truth = [g(*HISTORY[:count])[ODD if where else slice(None)].sum() for g, where in questions]
    elif name == "shapes":
        tables, questions = (
            [stored(BY_NAME["universal"], PARTS, seed).sample() for seed in range(RUNS)],
            SHAPES,
        )
        truth = [
            gini(FREQUENCIES),
            top_share(FREQUENCIES, 0.2),
            np.median(FREQUENCIES),
            gini(FREQUENCIES[ODD]),
        ]
    else:
        tables = [stored(BY_NAME[name], PARTS, seed).sample() for seed in range(RUNS)]
        questions, truth = QUESTIONS, TRUTH
    assert not any(table.exact for table in tables)
    runs = [[table.estimate(f, where)[:3] for f, where in questions] for table in tables]
    return *np.moveaxis(runs, -1, 0), np.array(truth)


def standard_scores(values, truth):
    return (values.mean(axis=0) - truth) / (values.std(axis=0, ddof=1) / np.sqrt(RUNS) + 1e-9 * abs(truth))


@every_subject
def test_estimates_are_unbiased(name):
    values, _, _, truth = answers(name)
    scores = standard_scores(values, truth)
    assert np.abs(scores).max() < BAND, scores.round(1)


@every_subject
def test_the_bias_check_would_notice_a_tenth_too_much(name):
    values, _, _, truth = answers(name)
    assert standard_scores(1.1 * values, truth).max() > BAND


@pytest.mark.parametrize("name", [*SUBJECTS, "shapes"])
def test_intervals_cover(name):
    _, lower, upper, truth = answers(name)
    rounding = 1e-9 * abs(truth)
    coverage = ((lower <= truth + rounding) & (upper >= truth - rounding)).mean(axis=0)
    assert coverage.min() >= 0.86, coverage


def test_ratios_have_a_small_bias_beside_their_error():
    values, _, _, truth = answers("shapes")
    assert (abs(values.mean(axis=0) - truth) < 0.5 * values.std(axis=0) + 1e-9).all()


@pytest.mark.parametrize("name", [*SUBJECTS, "shapes"])
@pytest.mark.parametrize("question", [0, 3])
def test_intervals_of_broad_statistics_are_not_needlessly_wide(name, question):
    value, lower, upper = (column[:, question] for column in answers(name)[:3])
    assert np.median(upper - lower) < 4 * (2 * 1.96 * value.std())
