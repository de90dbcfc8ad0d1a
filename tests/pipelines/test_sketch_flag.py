import pickle

import pytest

from freqsketch.pipelines.sketch_flag import sketch_factory
from freqsketch.sketches.errors import ArgumentError
from tests.support.kinds import KINDS, fed, merged


@pytest.fixture
def table(tmp_path):
    (tmp_path / "advice.csv").write_text("key,frequency\na,5\nb,2\n")
    return str(tmp_path / "advice.csv")


@pytest.mark.parametrize("text", [kind.name for kind in KINDS])
def test_each_kind_has_a_factory_that_survives_pickling(text, table):
    factory = sketch_factory(text, size=100, seed=3, advice=table if text.startswith("advice") else None)
    sketch = merged(fed(make(), (["a", "c"],)) for make in (factory, pickle.loads(pickle.dumps(factory))))
    assert (sketch.kind, sketch.size, sketch.seed, sketch.events) == (text.partition(":")[0], 100, 3, 4)
    assert getattr(sketch, "method", text) == {"lp": "lp:p=2"}.get(text, text)


@pytest.mark.parametrize(
    ("text", "settings", "parts"),
    [
        ("advice", {}, (1024, 2048, 1024)),
        ("advice", {"size": 101}, (26, 50, 25)),
        ("advice:heavy=10", {"size": 100}, (10, 60, 30)),
        ("advice: heavy=0, weighted=68, uniform=32", {}, (0, 68, 32)),
        ("advice:uniform=32", {"error": 0.1}, (101, 202, 32)),
    ],
)
def test_the_parts_of_an_advice_sketch(text, settings, parts, table):
    made = sketch_factory(text, advice=table, **settings)().parts
    assert (made.heavy, made.weighted, made.uniform) == parts


@pytest.mark.parametrize(
    ("text", "statistics", "sampled_by"),
    [
        ("advice", ["total", "distinct", "top:3", "moment:3", "log"], "moment:3"),
        ("advice", ["distinct"], "moment:2"),
        ("advice:stat=cap:5", ["moment:3"], "cap:5"),
    ],
)
def test_advice_samples_by_the_first_statistic_that_it_can_help(text, statistics, sampled_by, table):
    assert sketch_factory(text, advice=table, statistics=statistics)().statistic == sampled_by


@pytest.mark.parametrize(("text", "size"), [("ppswor", 101), ("concave:log", 201), ("universal", 900)])
def test_a_target_error_sets_the_size(text, size):
    assert sketch_factory(text, error=0.1)().size == size


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("pswor", {}, "did you mean 'ppswor'"),
        ("lp:replace", {}, "did you mean 'replacement'"),
        ("ppswor:p=1", {}, "it has none"),
        ("lp:p", {}, "p needs a number"),
        ("lp:p=two", {}, "p needs a number"),
        ("lp:p=3", {}, "at most 2"),
        ("lp:p=1,p=2", {}, "given twice"),
        ("lp:replacement=no", {}, "takes no value"),
        ("advice", {}, "needs `advice`"),
        ("advice:heavy=1.5", {"advice": "unread"}, "needs a whole number"),
        ("advice:heavy=99", {"advice": "unread", "size": 100}, "does not fit heavy=99"),
        ("advice:stat=moment", {"advice": "unread"}, "moment needs a number"),
        ("universal", {"advice": "unread"}, "only used when `sketch` is advice"),
        ("universal", {"size": 10, "error": 0.1}, "not both"),
        ("universal", {"error": 5}, "`error` must be"),
        ("concave", {"error": 0.001}, "needs 16,000,001 keys"),
        ("priority", {"size": 0}, "`size` must be"),
    ],
)
def test_wrong_settings_are_refused_at_once(text, settings, message):
    with pytest.raises(ArgumentError, match=message):
        sketch_factory(text, **settings)
