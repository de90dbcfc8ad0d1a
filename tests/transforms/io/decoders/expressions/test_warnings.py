"""What a filter or a derived key would otherwise do in silence."""

import json

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.decoder import Messages
from freqsketch.transforms.io.decoders.fields import Fields
from tests.support.decoders import make_decoder
from tests.support.files import read, warnings


def files(folder, records, count=1):
    for number in range(count):
        (folder / f"{number}.json").write_text("".join(json.dumps(record) + "\n" for record in records))
    return folder


def test_a_filter_that_is_often_null_is_pointed_out_once(tmp_path, caplog):
    path = files(tmp_path, [{"id": 1, "agent": agent} for agent in (None, "Googlebot", "curl")] * 10, count=2)
    assert len(read(path, key="id", where="id = 1 AND agent NOT ILIKE '%bot%'").keys) == 20
    (warning,) = warnings(caplog)
    assert "null for 10 of the first 30 records" in warning
    assert "add OR agent IS NULL" in warning
    assert len(read(path, key="id", where="id = 1 AND (agent NOT ILIKE '%bot%' OR agent IS NULL)").keys) == 40
    assert len(warnings(caplog)) == 1


def test_messages_that_come_one_by_one_add_up(caplog):
    decoder = make_decoder(Fields("id", where="n > 1"))
    for number in range(20):
        decoder.decode(Messages.from_pairs([(None, json.dumps({"id": 1, "n": number % 2 or None}))]))
    (warning,) = warnings(caplog)
    assert "null for 5 of the first 9 records" in warning


def test_a_key_that_is_often_empty_is_pointed_out_once(tmp_path, caplog):
    path = files(tmp_path, [{"text": text} for text in ("from ann", "closed", "closed")] * 10, count=2)
    sql = r"regexp_extract(text, 'from (\S+)', 1)"
    read(path, key="who", let={"who": sql})
    (warning,) = warnings(caplog)
    assert "empty in 20 of the first 30 records" in warning
    assert "nullif(..., '') and give `allow_rejects`" in warning
    assert read(path, key="who", let={"who": sql}, where=warning.split('"')[1]).keys == ["ann"] * 20
    assert read(path, key="who", let={"who": f"nullif({sql}, '')"}, allow_rejects=True).keys == ["ann"] * 20
    assert len(warnings(caplog)) == 1


@pytest.mark.parametrize("passing", [1, 8, 12, 15])
def test_a_filter_does_not_hide_a_wrong_setting(tmp_path, passing):
    path = files(tmp_path, [{"n": n, "at": "31/01/2026 09:00:00"} for n in range(15)])
    with pytest.raises(ArgumentError, match="%d/%m/%Y %H:%M:%S"):
        read(path, key="n", time="at", where=f"n < {passing}")
    assert (
        len(read(path, key="n", time="at", where=f"n < {passing}", time_format="%d/%m/%Y %H:%M:%S").keys)
        == passing
    )


def test_a_filter_that_passes_nothing_says_so(tmp_path, caplog):
    path = files(tmp_path, [{"n": n, "at": "31/01/2026 09:00:00"} for n in range(15)])
    read(path, key="n", where="n < 0")
    assert warnings(caplog) == ["`where` passes none of the first 15 records"]
    read(path, key="n", time="at", where="n < 0")
    assert "%d/%m/%Y" in warnings(caplog)[1]


def test_rejects_that_pass_long_after_the_first_records_are_explained(tmp_path, caplog):
    path = files(tmp_path, [{"n": 0, "pad": "x" * 100}] * 20_000 + [{"n": 1, "size": "big"}] * 3)
    assert len(read(path, key="n", value="size", where="n = 1").rejects) == 3
    assert "at 20001, the `value` field 'size' is not a number: 'big'" in warnings(caplog)[-1]
