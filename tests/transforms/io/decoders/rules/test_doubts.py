"""Null markers, and times whose unit or format must be told. The advice is tested by following it."""

import json
import re
import shlex
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.decoder import Decoder
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from tests.support.decoders import make_decoder
from tests.support.files import read
from tests.transforms.io.decoders.helpers import avro, decode, decode_table, messages, reasons, record
from tests.transforms.io.files.lakes.test_partitions import FORMATS, write

DAY = datetime(2026, 1, 31, tzinfo=UTC)


def micros(time):
    return round(time.replace(tzinfo=time.tzinfo or UTC).timestamp() * 10**6)


def timed(items, **settings):
    return decode(Fields("k", time="t", **settings), [json.dumps({"k": 1, "t": item}) for item in items])


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("marker", ["\\N", "-", "NULL"])
def test_a_marker_is_warned_of_once_and_the_advice_works(tmp_path, caplog, format, marker):
    for name in "ab":
        write(tmp_path / name, format, [{"k": k, "n": "1"} for k in ("a", marker, marker + "x")])
    assert read(tmp_path, key=("n", "k"), split_bytes=20).rejects == []
    (warning,) = caplog.messages
    (null,) = shlex.split(warning.partition("give `null` ")[2])
    found = read(tmp_path, key="k", null=null)
    assert found.keys == ["a", marker + "x"] * 2
    assert {reject.reason.partition(":")[0] for reject in found.rejects} == {"the `key` field 'k' is null"}
    assert read(tmp_path, key="x", null=null, let={"x": "coalesce(k, '-')"}).keys[1] == "-"
    assert len(read(tmp_path, key="k", where=f"k <> '{marker}'").keys) == 4
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("setting", ["key", "by", "value"])
def test_messages_are_screened_until_one_shows_a_marker(caplog, setting):
    decoder = make_decoder(Fields(**{"key": "k", setting: "x"}))
    for text in ("1", "N/A", "N/A"):
        decoder.decode(messages([json.dumps({"k": 1, "x": text})]))
    Decoder(decoder.fields, MessageFormat(), warned=decoder.warned).decode(messages(['{"k": 1, "x": "-"}']))
    (warning,) = caplog.messages
    assert warning.startswith(f"requests: the `{setting}` field 'x' is N/A")


def test_markers_of_every_type():
    def kept(decoded):
        return decoded.events.keys.texts()

    fields = Fields("k", null=("-1", "NaN", "é/", "", "NONE"))
    texts = ("-1", '"-1"', '"\\u00E9\\/"', '"é/"', '""', "-10", '"\\n"')
    assert kept(decode(fields, [f'{{"k": {text}}}' for text in texts])) == ["-10", "\n"]
    for kind in (pa.int8(), pa.float32(), pa.float64()):
        assert kept(decode_table(fields, k=pa.array([-1, 2], kind))) == ["2"]
    assert reasons(decode_table(fields, k=[float("nan")])) == ["the `key` field 'k' is null"]
    enum = record(k={"type": "enum", "name": "e", "symbols": ["NONE", "SOME"]})
    assert kept(decode(fields, [b"\0", b"\2"], avro(enum))) == ["SOME"]
    assert reasons(timed(["-"], null="-")) == ["the `time` field 't' is null"]
    with pytest.raises(ArgumentError, match="`null` must be"):
        Fields("k", null=(-1,))


@pytest.mark.parametrize(
    ("item", "advice", "time"),
    [
        (20484, "2026-01-31, set `time_unit` to d", DAY),
        ("20484", "2026-01-31, set `time_unit` to d", DAY),
        (46053.38, "2026-01-31, set `time_unit` to excel", DAY.replace(hour=9, minute=7, second=12)),
        ("46053,5", "2026-01-31, set `time_unit` to excel", DAY.replace(hour=12)),
        (20260131, "set `time_format` to %Y%m%d", DAY),
        (20260131.0, "set `time_format` to %Y%m%d", DAY),
        (202601, "set `time_format` to %Y%m", DAY.replace(day=1)),
        (2026013109, "set `time_format` to %Y%m%d%H", DAY.replace(hour=9)),
        (202601310915, "set `time_format` to %Y%m%d%H%M", DAY.replace(hour=9, minute=15)),
        (20260131091500500, "set `time_format` to %Y%m%d%H%M%S%f", DAY + timedelta(seconds=33300.5)),
        (12.5, "set `time_unit` to s", datetime(1970, 1, 1, 0, 0, 12, 500_000)),
    ],
)
def test_numbers_in_another_unit(caplog, item, advice, time):
    told = reasons(timed([item])) + caplog.messages
    assert [bool(re.search(f"{re.escape(advice)}(;|$)", message)) for message in told] == [True]
    caplog.clear()
    settings = dict(re.findall(r"`(\w+)` to (\S+)", advice))
    assert timed([item], **settings).events.times.tolist() == [micros(time)]
    assert not caplog.messages


@pytest.mark.parametrize("number", [639_054_144 * 10**9, 134_142_912 * 10**9, 3_978_806_400, 2601310915])
def test_other_epochs_are_warned_of(caplog, number):
    timed([number])
    assert "if that is meant, set `time_unit`" in caplog.text


def test_times_that_raise_no_doubt(caplog):
    for scale in (1, 10**3, 10**6, 10**9):
        timed([1_769_850_000 * scale, 946_684_800 * scale])
    assert not caplog.messages


def test_days_are_local_and_may_be_negative():
    found = timed([20484, -1, 1_769_850_000], time_unit="d", timezone="+01:00")
    assert found.events.times.tolist() == [micros(DAY) - 3600 * 10**6, -25 * 3600 * 10**6]
    assert "looks like seconds" in reasons(found)[0]


def test_days_in_an_expression(caplog):
    assert not len(decode_table(Fields("k", where="t > DATE '2026-01-01'"), k=[1], t=[20484]).events)
    day = caplog.messages[0].partition("write ")[2]
    assert len(decode_table(Fields("k", where=f"{day} > DATE '2026-01-01'"), k=[1], t=[20484]).events)
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M",
        "%d %b %Y",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y, %H:%M:%S,%f",
        "%B %d, %Y at %I:%M%p",
        "%d/%b/%Y:%H:%M:%S %z",
        "[%d/%b/%Y:%H:%M:%S %z]",
        "%a, %d %b %Y %H:%M:%S %Z",
        "%a %b %d %H:%M:%S %z %Y",
        "%Y.%m.%d",
        "%Y%m%d_%H%M%S",
        "%m/%d/%y %H:%M",
    ],
)
def test_the_format_that_fits_is_named(spelling):
    texts = [f"{DAY.replace(day=day, hour=15, minute=15):{spelling}}" for day in (2, 25)]
    for given in (None, "%Y %j"):
        for reason in reasons(timed(texts, time_format=given)):
            advice = re.search("set `time_format` to (.*), which fits", reason)
            assert shlex.split(advice[1]) == [spelling]
    assert not timed(texts, time_format=spelling).rejects


def test_formats_in_doubt_and_none():
    both = "'%d/%m/%Y %H:%M' if the day comes first or '%m/%d/%Y %H:%M' if the month comes first"
    assert reasons(timed(["01/02/2026 09:15", "2/2/2026 9:15"]))[0].endswith(both)
    for texts in (["25 Jan 2026 09:15 PST"], ["25/01/2026", "2026-01-25", "2026-01-26"]):
        assert reasons(timed(texts))[0].endswith("other than ISO 8601, set `time_format`")


def test_int96_is_an_instant(tmp_path):
    nine = datetime(2026, 1, 31, 9)
    entries = pa.array([[("a", nine)]], pa.map_(pa.string(), pa.timestamp("us")))
    table = pa.table({"k": [1], "t": [nine], "s": [{"t": nine}], "m": entries})
    for int96, hours in ((True, 0), (False, 5)):
        pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=int96)
        for time in ("T", "s.t", "m.a"):
            found = read(tmp_path, key="k", time=time, timezone="America/New_York")
            assert found.times == [micros(nine + timedelta(hours=hours))]
