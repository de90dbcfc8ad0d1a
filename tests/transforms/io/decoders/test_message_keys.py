"""The formats of keys, against Python's own packing, and the warning that names them."""

import random
import re
import struct
import uuid

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders import message_keys
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from tests.support.decoders import make_decoder
from tests.support.registry import frame

from .helpers import decode, reasons, rows

KEY = Fields(("@key",))
ID = uuid.UUID("6fa459ea-ee8a-4ca4-894e-db77e160355e")
SAMPLES = {
    "short": {struct.pack(">h", n): str(n) for n in (0, 7, -1, 300, -(2**15))},
    "int": {struct.pack(">i", n): str(n) for n in (0, 7, -1, 70_000, 2**31 - 1)},
    "long": {struct.pack(">q", n): str(n) for n in (0, 7, -1, 2**62 + 1, -(2**63))},
    "float": {struct.pack(">f", float(text)): text for text in ("0.1", "-2.5", "7")},
    "double": {struct.pack(">d", float(text)): text for text in ("0.1", "-2.5", "7", "123456.789")},
    "boolean": {b"\0": "false", b"\1": "true"},
    "uuid": {
        ID.bytes: str(ID),
        uuid.UUID(int=ID.int + 1).bytes: str(ID)[:-1] + "f",
        str(ID).encode(): str(ID),
    },
    "json": {b'"ann"': "ann", b'"\\u00e9"': "é", b"7.0": "7"},
}


@pytest.fixture(autouse=True)
def unwarned(monkeypatch):
    monkeypatch.setattr(message_keys, "_warned", set())


def read(keys, key_format=None, fields=KEY):
    return decode(fields, [b""] * len(keys), MessageFormat(key_format=key_format), list(keys))


@pytest.mark.parametrize("name", SAMPLES)
def test_the_warning_names_the_format_that_decodes_the_keys(name, caplog):
    for _ in range(2):
        assert read(SAMPLES[name]).events.keys.as_bytes() == list(SAMPLES[name])
    (warning,) = caplog.messages
    advised = re.search(r"`key_format` (\w+) to decode", warning)[1]
    assert advised == name and read(SAMPLES[name], advised).events.keys.texts() == list(
        SAMPLES[name].values()
    )
    assert len(caplog.messages) == 1


def test_keys_that_fit_two_formats_name_both(caplog):
    read([frame(1, b"\4ab"), frame(2, b"\4cd")])
    assert "`key_format` confluent or long to" in caplog.text


def test_plain_keys_and_declared_bytes_give_no_warning(caplog):
    digests = [random.Random(seed).randbytes(16) for seed in range(100)]
    for keys in ([b"eu", b"us"], [b"1234"], [b"user-123"], ["éééé".encode()], [None, b""], digests):
        read(keys)
    read([b"ann", b"bob", bytes(8)])
    assert read(SAMPLES["long"], "text").events.keys.as_bytes() == list(SAMPLES["long"])
    assert not caplog.messages


def test_keys_of_another_shape_are_rejected():
    decoded = read([struct.pack(">i", 7), struct.pack(">q", 7), None, b""], "long")
    assert [row and row[0] for row in rows(decoded)] == [None, b"7", None, None]
    assert "whose length is 8: its length is 4; check `key_format`" in reasons(decoded)[0]
    assert reasons(decoded)[1] == "the message has no key"
    assert "not a UUID" in reasons(read([b"x" * 36], "uuid"))[0]
    assert "name one, as in @key.id" in reasons(read([b'{"id": 7}'], "json"))[0]
    assert read([b'{"id": 7}'], "json", Fields(("@key.id",))).events.keys.texts() == ["7"]


def test_a_decoded_key_is_a_number_to_expressions():
    keys = [struct.pack(">q", n) for n in (5, 50, 500)] + [None]
    decoded = read(keys, "long", Fields(("@key",), value="@key", where='"@key" > 10'))
    assert decoded.events.values.tolist() == [50, 500] and not decoded.rejects


def test_mistakes():
    with pytest.raises(ArgumentError, match="did you mean 'long'"):
        MessageFormat(key_format="lnog")
    with pytest.raises(ArgumentError, match="keys in Confluent's framing need `schema_registry`"):
        MessageFormat(key_format="confluent")
    with pytest.raises(ArgumentError, match="`key_format` long has no fields"):
        make_decoder(Fields(("@key.id",)), MessageFormat(key_format="long"))


def test_only_settings_that_change_results_bind_a_run():
    assert MessageFormat(key_format="text", kafka_config="a").identity == MessageFormat().identity == ()
    assert MessageFormat(key_format="long").binding_settings() == {"`key_format`": "'long'"}
