import numpy as np

from freqsketch.sketches.samplers.sketches import PpsworSketch
from freqsketch.sketches.statistics import Moment
from freqsketch.transforms.model.estimates import estimate_records
from freqsketch.transforms.model.records import WindowSketch
from tests.support.stored import part


def test_texts_objects_and_functions_under_a_filter():
    records = estimate_records(part(None, "aaaabc"), ["top:5", Moment(2), np.sqrt], lambda key: key != "c")
    assert [(record["statistic"], record.get("key"), record["value"]) for record in records] == [
        ("top:5", "a", 4),
        ("top:5", "b", 1),
        ("moment:2", None, 17),
        ("sqrt", None, 3),
    ]
    assert {(record["window_start"], record["group"], record["events"]) for record in records} == {
        (None, None, 6)
    }


def test_a_window_of_rejects_alone_has_no_records():
    assert estimate_records(part(0, "", rejected=3), ["total"]) == []


def test_only_an_unfiltered_moment_of_an_lq_sample_is_certified():
    keys, values = list(range(100)), [100] + [1] * 99
    first = PpsworSketch(size=20, seed=0, shard=0)
    first.update(keys, values)
    second = first.second_pass()
    second.update(keys, values)
    moment, distinct = estimate_records(WindowSketch(second), ["moment:3", "distinct"])
    assert moment["certified_size"] == second.sample()._design.size * (100 / 199)
    assert "certified_size" not in distinct
    assert "certified_size" not in estimate_records(WindowSketch(second), ["moment:3"], lambda _: True)[0]
