"""`ip_prefix` against the standard library."""

import ipaddress
import random

import numpy as np
import pyarrow as pa
import pytest

from freqsketch.sketches.keys import Keys
from freqsketch.transforms.io.decoders.expressions.addresses import prefixes
from tests.support.files import read
from tests.transforms.io.decoders.expressions.formats import write


def network(address, v4_bits, v6_bits):
    try:
        parsed = ipaddress.ip_address(address)
    except ValueError:
        return ""
    parsed = getattr(parsed, "ipv4_mapped", None) or parsed
    bits = v4_bits if parsed.version == 4 else v6_bits
    return str(ipaddress.ip_network((parsed.packed, bits), strict=False))


def found(addresses, binary, *bits):
    return Keys.of_offsets(
        *prefixes(Keys.of_bytes(addresses), np.full(len(addresses), binary), *bits)
    ).texts()


def random_address(rng):
    if rng.random() < 0.3:
        return ipaddress.IPv4Address(rng.randbytes(4))
    groups = [rng.choice((0, 0, 1, 0xAB0, rng.randrange(0xFFFF))) for _ in range(8)]
    groups[:6] = [0, 0, 0, 0, 0, 0xFFFF] if rng.random() < 0.1 else groups[:6]
    return ipaddress.IPv6Address(b"".join(group.to_bytes(2, "big") for group in groups))


@pytest.mark.parametrize("bits", [(24, 48), (0, 0), (32, 128), (13, 77), (1, 113)])
def test_sound_and_damaged_addresses(bits):
    rng = random.Random(bits[1])
    addresses = [random_address(rng) for _ in range(1500)]
    texts = [rng.choice((str(one), one.exploded.upper())) for one in addresses]
    for text in texts[:] * 2:
        at = rng.randrange(len(text) + 1)
        texts.append(
            text[:at] + rng.choice(["", *":.0fg 9", "::", "1.2.3.4"]) + text[at + rng.randrange(4) :]
        )
    texts += ["", "none", "::", ":::", "1::", "::ffff:1.2.3.4", "fe80::1%eth0", "fe80::1%", "1:2:3:4:5:6:7::"]
    assert found([text.encode() for text in texts], False, *bits) == [network(text, *bits) for text in texts]
    raw = [one.packed for one in addresses] + [b"", b"12345"]
    assert found(raw, True, *bits) == [network(one, *bits) for one in raw]


@pytest.mark.parametrize("format", ["avro", "parquet"])
def test_only_a_binary_field_holds_raw_addresses(tmp_path, format):
    table = pa.table(
        {"raw": [b"\xc0\0\2\1", b"none", b"10.1.2.3"], "text": ["192.0.2.1", "none", "10.1.2.3"]}
    )
    path = write(tmp_path, format, table)
    raw, text = (read(path, key="net", let=f"net=ip_prefix({name}, 24, 48)") for name in table.column_names)
    assert raw.keys == ["192.0.2.0/24", "110.111.110.0/24", "10.1.2.0/24"]
    assert text.keys == ["192.0.2.0/24", "10.1.2.0/24"]
    assert text.rejects[0].reason == "`let` net fails, as the field 'text' is not an IP address: 'none'"
