"""Seeded numbers, times, text and damage, drawn mostly from their edge cases."""

import math
import struct
from datetime import datetime, timedelta, timezone
from decimal import Decimal

from freqsketch.transforms.io.decoders.fields import Fields

SPLINTERS = [
    *(
        bytes([byte])
        for byte in b'"\\{}[],:-+.eE019 \t\n\r\x00\x1f\x7f\x80\xbf\xc0\xc2\xe0\xed\xf0\xf4\xff\x01\x02/TZ'
    ),
    *(
        b"\\u",
        b"\\ud83d",
        b"\\ude00",
        b"\\u0000",
        b"\\u0061",
        b"null",
        b"true",
        b"NaN",
        b"e308",
        b"e999",
        b'"a":1,',
    ),
    *(
        b"\xed\xa0\x80",
        b"\xe0\x9f\xbf",
        b"\xf4\x90\x80\x80",
        b"\xf4\x8f\xbf\xbf",
        b"\xff" * 9,
        b"\x80" * 9 + b"\x01",
    ),
]


def damage(rng, data):
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        at = rng.randint(0, len(data))
        piece = rng.choice(
            [rng.choice(SPLINTERS), rng.choice(SPLINTERS), rng.randbytes(1), b"", data[at : at + 9]]
        )
        data = data[:at] + piece + (data[at + rng.randint(0, 2) :] if rng.random() < 0.95 else b"")
    return data


def some_text(rng):
    alphabet = rng.choice(["abc019", 'ab|\\"/\b\f\n\r\t\x00\x7f', "aé\u07ff\u0800€\ud7ff\uffff😀\U0010ffff"])
    return "".join(rng.choices(alphabet, k=rng.choice((0, 1, 3, 7, 8, 9, 17))))


def some_integer(rng, bits=64):
    edge = rng.choice(
        (2 ** rng.randrange(bits), 10 ** rng.randrange(bits * 3 // 10), rng.getrandbits(rng.randrange(bits)))
    )
    return max(
        -(2 ** (bits - 1)), min((edge + rng.randint(-1, 1)) * rng.choice((1, 1, 1, -1)), 2 ** (bits - 1) - 1)
    )


def some_float(rng):
    anything = struct.unpack("<d", rng.randbytes(8))[0]
    return rng.choice(
        (
            anything,
            rng.random(),
            rng.uniform(1e9, 2e9),
            float(some_integer(rng)),
            round(rng.uniform(0, 99), 2),
        )
    )


def some_numeral(rng):
    if rng.random() < 0.3:  # on or beside the midpoint of two neighbouring doubles
        number = rng.uniform(1, 2) * 2 ** rng.randint(-10, 54)
        return f"{(Decimal(number) + Decimal(math.nextafter(number, math.inf))) / 2:.{rng.randint(16, 20)}g}"
    fraction = "." + "".join(rng.choices("0123456789", k=rng.randint(1, 18)))
    exponent = rng.choice(("e", "E", "e+", "e-")) + str(rng.choice((0, 1, 7, 22, 23, 99, 307)))
    return str(some_integer(rng, rng.choice((8, 32, 64, 90)))) + rng.choice(
        ("", "", fraction, exponent, fraction + exponent)
    )


def some_moment(rng):
    year = rng.choice((1, 1900, 1969, 2000, 2023, 2024, 2100, 9998))
    day = rng.choice((0, 58, 59, 364, rng.randrange(365)))
    moment = datetime(year, 1, 1) + timedelta(
        day, rng.randrange(86400), rng.choice((0, 5000, rng.randrange(10**6)))
    )
    return moment.replace(tzinfo=timezone(timedelta(minutes=rng.choice((0, 0, 330, -480, 1439)))))


def some_iso(rng):
    moment = some_moment(rng)
    text = moment.replace(tzinfo=rng.choice((None, moment.tzinfo))).isoformat(
        rng.choice("T "), rng.choice(("auto", "minutes", "milliseconds"))
    )
    return rng.choice(
        (text, text, text[:10], text.replace("+00:00", rng.choice(("Z", "+00", "+0000", " UTC", "123Z"))))
    )


def some_epoch(rng):
    seconds = rng.choice((1_700_000_000, 315_532_800, 7_258_118_400, 0, 253_402_300_799))
    number = seconds * 1000 ** rng.randrange(4) + rng.choice((-1, 0, 1, rng.randrange(10**6)))
    return f"{number}{rng.choice(('', '', '.0', '.5', '.1234567'))}"


def some_fields(rng, paths):
    time = rng.choice((None, None, rng.choice(paths)))
    return Fields(
        tuple(rng.choices(paths, k=rng.choice((0, 1, 1, 1, 1, 1, 2)))),
        value=rng.choice((None, None, rng.choice(paths))),
        time=time,
        by=rng.choice((None, None, None, rng.choice(paths))),
        time_unit=time and rng.choice(("s", "ms", "us", "ns")),
        decimal=rng.choice((".", ",", "either")),
    )


def tally(found):
    return len(found), sum(row is not None for row in found)
