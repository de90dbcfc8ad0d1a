import pickle
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freqsketch.pipelines.advice import load_advice
from freqsketch.sketches.advice.sketch import AdviceSketch
from freqsketch.sketches.advice.sources import as_advice
from freqsketch.sketches.errors import ArgumentError
from freqsketch.sketches.registry import sketch_class
from freqsketch.transforms.io.storage.record import CONTAINER, to_row
from freqsketch.transforms.model.records import WindowSketch
from freqsketch.transforms.model.windows import Window
from tests.support.kinds import BY_NAME, fed
from tests.support.stored import part, write

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(EXAMPLES)])


def predicts(advice, expected):
    return pickle.loads(pickle.dumps(advice)).identity == as_advice(expected).identity


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "key,frequency\n007,5\n7,2.5\nz,0\n"),
        ("a.csv", "Count;note;Key\n5;x;007\n2.5;y;7\n"),
        ("a.jsonl", '{"key": "007", "advice": 5}\n{"key": 7, "advice": 2.5}\n'),
    ],
)
def test_text_tables(name, content):
    Path(name).write_text(content)
    assert predicts(load_advice(name), {"007": 5, "7": 2.5})


def test_a_parquet_table():
    pq.write_table(pa.table({"key": [7, 8], "prediction": [2, 3]}), "a.parquet")
    assert predicts(load_advice("a.parquet"), {"7": 2, "8": 3})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("key,frequency\na,1\nb,-2\nc,1\n", r"a\.csv has a bad row at 3: .*negative"),
        ("key,advice\na,-1\n", "'advice' is negative"),
        ("key,frequency\na,1\nb,nan\nc,1\n", "bad row at 3"),
        ("key,frequency\na,1\na,2\n", "'a' twice"),
        ("key,frequency\n", "no key with a frequency above 0"),
        ("key,guess\na,1\n", "needs a column 'key', and a column 'frequency'"),
        ("client,frequency\na,1\n", "'key'"),
    ],
)
def test_wrong_tables(content, message):
    Path("a.csv").write_text(content)
    with pytest.raises(ArgumentError, match=message):
        load_advice("a.csv")


def test_a_missing_file():
    with pytest.raises(ArgumentError, match=r"absent\.csv"):
        load_advice("absent.csv")


def test_stored_sketches_of_any_kind_predict_a_mean_window_and_a_retry_counts_once():
    def universal(*columns):
        return fed(sketch_class("universal")(), columns)

    first, second = Window(0, 60), Window(60, 120)
    records = [
        WindowSketch(universal(["a", "b"], [6, 2]), first, "eu", ("run",)),
        WindowSketch(universal(["a", "b"], [6, 2]), first, "eu", ("run",)),
        WindowSketch(fed(AdviceSketch({}), (["a"], [1])), first, "us", ("run",)),
        WindowSketch(BY_NAME["lp"].sketch([(["a", "c"], [3, 8])]), second, "eu", ("run",)),
    ]
    Path("sketches").mkdir()
    with Path("sketches/all.avro").open("wb") as stream:
        CONTAINER.write(stream, map(to_row, records))
    assert predicts(load_advice("sketches"), {"a": 5, "b": 1, "c": 4})


def test_a_function_in_the_working_folder_travels_by_name():
    Path("length_model.py").write_text("predict = lambda keys: [len(key) for key in keys]\n")
    advice = pickle.loads(pickle.dumps(load_advice("length_model:predict")))
    sketch = fed(AdviceSketch(advice, "total", 1, 0, 2), (["longest", *"abcdefgh"],))
    assert sketch.inclusion_probabilities(["longest"]).tolist() == [1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("no_such_module:predict", "cannot import the `advice` module 'no_such_module'"),
        ("math:sqr", "has no 'sqr'; did you mean 'sqrt'"),
        ("math:pi", "is not a function"),
    ],
)
def test_wrong_functions(text, message):
    with pytest.raises(ArgumentError, match=message):
        load_advice(text)


def test_the_example_learns_which_new_keys_will_be_heavy_and_runs_in_a_job(run_cli, capsys):
    import learned_advice

    # No key is in both periods, so only the words that they share can help.
    periods = [[f"{'hot' if i % 100 == 0 else 'cold'}/{period}{i}" for i in range(4000)] for period in "ab"]
    keys = periods[0] + periods[1]
    values = np.array([50.0 if key.startswith("hot") else 1.0 for key in keys])
    pq.write_table(pa.table({"key": keys, "value": values}), "events.parquet")
    learned_advice.main(["events.parquet"])
    errors = {
        line[:18].strip(): float(line.split()[-1][:-1]) for line in capsys.readouterr().out.splitlines()[2:]
    }
    assert errors["learned model"] < 1 < 10 < min(errors["past frequencies"], errors["none"])

    job = "run events.parquet --key key --value value --sketch advice --size 512 --stat moment:3"
    outcome = run_cli(*job.split(), "--advice", "learned_advice:predict")
    assert outcome.status == 0, outcome.err
    assert outcome.records[0]["value"] == pytest.approx((values**3).sum(), rel=1e-3)


def test_a_run_takes_its_advice_from_a_topic_of_sketches(broker, run_cli):
    earlier = [part(0, "aaab"), part(1, "a", final=False), part(1, "aaac")]
    topic = write(broker.url(broker.topic()), earlier)
    assert predicts(load_advice(topic), {"a": 3, "b": 0.5, "c": 0.5})
    Path("today.csv").write_text("\n".join(["client", *map(str, range(200)), "a", "a"]))
    sketch = "advice:heavy=1,weighted=0,uniform=2"
    flags = ["--key", "client", "--sketch", sketch, "--advice", topic, "--stat", "top:1"]
    (top,) = run_cli("run", "today.csv", *flags).records
    assert (top["key"], top["value"]) == ("a", 2)


def test_a_topic_without_sketches_is_no_advice(broker):
    topic = broker.topic()
    with pytest.raises(ArgumentError, match="no key with a frequency above 0"):
        load_advice(broker.url(topic))
    broker.produce(topic, [{"key": "a", "frequency": 1}])
    with pytest.raises(ArgumentError, match=r"none of the 1 messages .* is a sketch"):
        load_advice(broker.url(topic))
