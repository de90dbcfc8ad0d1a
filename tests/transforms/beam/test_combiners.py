"""The CombineFns keep Beam's contract, and the coders lose nothing."""

import subprocess
import sys
from collections import Counter

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from freqsketch.sketches.errors import ArgumentError, MergeError
from freqsketch.sketches.keys import Keys
from freqsketch.sketches.sketch import Sketch
from freqsketch.transforms.beam.accumulators import SketchAccumulator
from freqsketch.transforms.beam.coders import SketchCoder
from freqsketch.transforms.beam.combiners import BuildSketchFn, MergeSketchesFn
from freqsketch.transforms.beam.windows.accumulator import WindowAccumulator
from freqsketch.transforms.model.batches import Batch, counts_only
from freqsketch.transforms.model.records import WindowSketch
from freqsketch.transforms.model.windows import Window
from tests.support.beam import KINDS, ONE_PASS, frequencies


def built(elements, combine=None):
    combine = combine or BuildSketchFn()
    return combine.add_inputs(combine.create_accumulator(), elements)


def recoded(coder, value):
    return coder.decode(coder.encode(value))


@pytest.mark.parametrize(
    ("elements", "expected"),
    [
        (["a", b"a", 7, "7"], {"a": 2, "7": 2}),
        ([("a", 2), ("a", np.float32(0.5)), (("a", 7), 3), "a"], {"a": 3.5, "a|7": 3}),
        ([["a", "b", "a"], np.array([7, 7]), []], {"a": 2, "b": 1, "7": 2}),
        ([(["a", "b"], [2, 3]), ["a"], ("b", 1)], {"a": 3, "b": 4}),
        ([pa.array(["a"]), pd.Series(["a", "b"])], {"a": 2, "b": 1}),
        ([pa.record_batch({"k": ["a"], "v": [4]}), pa.table({"k": ["a"]})], {"a": 5}),
        ([pd.DataFrame({"k": ["a", "b"], "v": [4, 1.5]})], {"a": 4, "b": 1.5}),
        ([Batch(Keys.of_bytes([b"a"] * 5000)), counts_only(None, 3)], {"a": 5000}),
        (["a", ["b"]] * 5000, {"a": 5000, "b": 5000}),
    ],
)
def test_every_form_of_element(elements, expected):
    assert frequencies(BuildSketchFn().extract_output(built(elements))) == expected


@pytest.mark.parametrize(
    ("element", "message"),
    [
        (None, "key is null"),
        ({"key": "a"}, "dict cannot be a key"),
        (("a", -1), "not -1"),
        (("a", float("nan")), "not nan"),
        (("a", 10**400), "finite number"),
        (("a", "b"), "not 'b'"),
        (("a", 1, 2), "has 3 parts"),
        ((["a"], [1, 2]), "one a key"),
        ("a" * 9000, "the limit is 8,192"),
        (pa.table({"a": [1], "b": [1], "c": [1]}), "not 3"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_element_is_refused_at_once_and_changes_nothing(element, message):
    combine, accumulator = BuildSketchFn(), built(["x"])
    with pytest.raises(ArgumentError, match=message):
        combine.add_input(accumulator, element)
    assert frequencies(combine.extract_output(accumulator)) == {"x": 1}


def test_a_sketch_in_place_of_a_factory_is_refused():
    sketch = KINDS["universal"]()
    with pytest.raises(ArgumentError, match="must be a sketch class"):
        BuildSketchFn(sketch)
    with pytest.raises(ArgumentError, match="new, empty sketch at each call"):
        BuildSketchFn(lambda: sketch)


@pytest.mark.parametrize("kind", ONE_PASS)
def test_extracting_midway_changes_nothing(kind):
    combine = BuildSketchFn(KINDS[kind], size=32)
    first, second = np.split(np.random.default_rng(0).zipf(1.3, 20_000), 2)
    accumulator = built([first], combine)
    midway = combine.extract_output(accumulator)
    stored = midway.to_bytes()
    end = combine.extract_output(combine.add_input(accumulator, second))
    assert end.to_bytes() == combine.extract_output(built([first, second], combine)).to_bytes()
    assert midway.to_bytes() == stored


@pytest.mark.parametrize("kind", ONE_PASS)
def test_a_merge_takes_an_iterator_and_changes_only_its_first_input(kind):
    combine = BuildSketchFn(KINDS[kind])
    parts = [built([key, "all"], combine) for key in "abc"]
    parts[0] = recoded(combine.get_accumulator_coder(), parts[0])
    merged = combine.merge_accumulators(iter(parts))
    assert frequencies(combine.extract_output(merged)) == {"a": 1, "b": 1, "c": 1, "all": 3}
    assert [frequencies(combine.extract_output(part)) for part in parts[1:]] == [
        {k: 1, "all": 1} for k in "bc"
    ]
    assert combine.extract_output(combine.merge_accumulators(iter([]))).events == 0


def test_merging_stored_sketches_changes_no_input():
    combine = MergeSketchesFn()
    a, b, c = (built([key, "all"]).sketch for key in "abc")
    parts = [None, built([a, b.to_bytes()], combine), None, built([WindowSketch(c)], combine)]
    parts = [recoded(combine.get_accumulator_coder(), part) for part in parts]
    merged = combine.merge_accumulators(iter(parts))
    assert frequencies(combine.extract_output(merged)) == {"a": 1, "b": 1, "c": 1, "all": 3}
    assert [sketch.events for sketch in (a, b, c, parts[1].added.sketch, parts[3].added.sketch)] == [
        2,
        2,
        2,
        4,
        2,
    ]
    assert combine.extract_output(None) is None


def test_an_unsound_merge_is_refused():
    with pytest.raises(MergeError, match="seed"):
        built([KINDS["universal"](seed=1), KINDS["universal"](seed=2)], MergeSketchesFn())


@pytest.mark.parametrize("kind", KINDS)
def test_an_accumulator_goes_on_after_its_coder(kind):
    events = [("a", 2.0), ("b", 1.0), ("a", 3.0)]
    combine = BuildSketchFn(KINDS[kind])
    for _ in range(KINDS[kind]().passes):
        accumulator = recoded(combine.get_accumulator_coder(), built(events[:2], combine))
        sketch = combine.extract_output(combine.add_input(accumulator, events[2]))
        if sketch.passes == 2:
            combine = BuildSketchFn(sketch.second_pass)
    assert frequencies(sketch) == {"a": 5, "b": 1}


def test_coded_sketches_accept_updates_in_a_fresh_process():
    assert isinstance(beam.coders.registry.get_coder(Sketch), SketchCoder)
    coded = [SketchCoder().encode(built(["a"], BuildSketchFn(new)).sketch).hex() for new in KINDS.values()]
    program = (
        "import sys\n"
        "from freqsketch.transforms.beam.coders import SketchCoder\n"
        "for line in sys.stdin:\n"
        "    sketch = SketchCoder().decode(bytes.fromhex(line))\n"
        "    sketch.update(['b'], [2.0])\n"
        "    print(sketch.total)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input="\n".join(coded), capture_output=True, text=True
    )
    assert done.stdout.split() == ["3.0"] * len(KINDS), done.stderr


@pytest.mark.parametrize("values", [None, np.array([1.5, 0.0, 2.0])])
def test_a_batch_is_coded_without_the_rest_of_its_buffer(values):
    keys = Keys.of_bytes([b"x" * 5000, b"", b"\xff", b"ab"]).take(np.array([3, 1, 2]))
    coder = beam.coders.registry.get_coder(Batch)
    batch = Batch(keys, values, Window(-5, 5), "é", 1, 2, (("t", 0, 3, 9),))
    back = recoded(coder, batch)
    assert len(coder.encode(batch)) < 200
    assert back.keys.as_bytes() == [b"ab", b"", b"\xff"]
    np.testing.assert_equal(back.values, values)
    assert (back.window, back.group, back.rejected, back.late, back.spans) == (
        (-5, 5),
        "é",
        1,
        2,
        batch.spans,
    )


def test_parts_and_records_keep_their_labels():
    sketch = built(["a", "a"]).sketch
    mark = WindowAccumulator(Window(0, 5), "", None, 1, 2, (("t", 0, 3, 9),), final=False)
    assert recoded(beam.coders.registry.get_coder(WindowAccumulator), mark) == mark
    part = recoded(
        beam.coders.registry.get_coder(WindowAccumulator),
        WindowAccumulator(None, None, SketchAccumulator(sketch)),
    )
    assert frequencies(part.events.sketch) == Counter("aa")
    record = WindowSketch(sketch, Window(0, 5), "g", ("here",), False, 1, 2, "hours")
    back = recoded(beam.coders.registry.get_coder(WindowSketch), record)
    assert back == WindowSketch(back.sketch, Window(0, 5), "g", ("here",), False, 1, 2, "hours")
    assert back.sketch.to_bytes() == sketch.to_bytes()
