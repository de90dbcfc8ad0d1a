"""Delimited files as people have them give the clean file's events, and bad rows are placed."""

import bz2
import csv
import gzip
import io
import lzma

import pyarrow as pa
import pytest

from freqsketch.sketches.errors import ArgumentError
from tests.support.files import read

CLEAN = 'client,note,bytes\n007,a,1.5\nZoë,b,20\n"Smith, ""J""",c,3\n7,d,4\n'
PAIRS = [("007", 1.5), ("Zoë", 20), ('Smith, "J"', 3), ("7", 4)]


def rewritten(change=lambda row: row, **dialect):
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(map(change, csv.reader(io.StringIO(CLEAN))))
    return out.getvalue()


def with_header(header):
    return header + CLEAN[CLEAN.index("\n") :]


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "semicolons": rewritten(delimiter=";"),
    "decimal commas": rewritten(delimiter=";").replace("1.5", "1,5"),
    "tabs": rewritten(delimiter="\t"),
    "bars": rewritten(delimiter="|"),
    "excel's hint": "sep=:\r\n" + rewritten(delimiter=":"),
    "all quoted": rewritten(quoting=csv.QUOTE_ALL),
    "spaces after delimiters": rewritten(lambda row: row[::-1], quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the header only": with_header("client,note,bytes,"),
    "trailing delimiter in the rows only": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "title": "Traffic by client,,\n,,\n" + CLEAN,
    "title with a stray quote": '"Traffic\n' + CLEAN,
    "comments": "# exported today, by us, for you\n" + CLEAN,
    "a comment that lists the columns": "# client,note,bytes\n" + CLEAN,
    "a name in braces": rewritten(lambda row: ["{id}", *row]),
    "header in capitals": with_header("CLIENT ,Note,Bytes"),
    "header as a comment": with_header("#client,note,bytes"),
    "header of two lines": with_header('client,"a\nnote",bytes'),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN.encode()[:30]) + gzip.compress(CLEAN.encode()[30:]),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "zstd in two frames": b"".join(
        pa.compress(part, "zstd", asbytes=True) for part in (CLEAN.encode()[:30], CLEAN.encode()[30:])
    ),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
}


@pytest.fixture
def read_csv(tmp_path):
    def run(content, **settings):
        path = tmp_path / "events.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **{"key": "client", "value": "bytes", **settings})

    return run


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_events(read_csv, form):
    result = read_csv(FORMS[form])
    assert (result.pairs, result.rejects) == (PAIRS, [])


def test_a_code_page_is_asked_for_and_then_used(read_csv):
    content = CLEAN.encode("cp1252")
    with pytest.raises(ArgumentError, match=r"line 3 .* not UTF-8 \(byte 0xEB\).*`encoding`"):
        read_csv(content)
    assert read_csv(content, encoding="Windows-1252").pairs == PAIRS
    assert read_csv(content, encoding="utf8").lines == [3]


def test_bytes_outside_the_wanted_columns_need_no_encoding(read_csv):
    assert read_csv(CLEAN.encode().replace(b",b,", b",\xe9,")).pairs == PAIRS


def test_a_broken_character_takes_no_other_row_with_it(read_csv):
    content = "bytes,client\n1,東\n2,".encode("cp932") + b"\x93\n3,c\n"
    result = read_csv(content, encoding="cp932")
    assert (result.pairs, result.lines) == ([("東", 1), ("c", 3)], [3])


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("x,9", "it has 2"),
        ("x,y,9,9", "it has 4"),
        ("x,y,9,", "it has 4"),
        ('"x,y,9', "quote opens"),
        ('x,y,"9', "quote opens"),
        ('"x"y,z,9', "closing quote"),
        ("client,note,bytes", "repeats the header"),
        ("\ufeffclient,note,bytes", "repeats the header"),
        (",y,9", "'client'"),
        ("x,y,n/a", "not a number"),
    ],
)
@pytest.mark.parametrize("line", [2, 4, 6])
def test_a_bad_row_costs_only_itself(read_csv, row, reason, line):
    lines = CLEAN.splitlines()
    lines.insert(line - 1, row)
    result = read_csv("\n".join(lines))
    assert (result.pairs, result.lines) == (PAIRS, [line])
    assert reason in result.rejects[0].reason
    assert result.rejects[0].origin.endswith("events.csv")


def test_lines_are_counted_through_titles_blanks_and_quoted_line_ends(read_csv):
    result = read_csv('Title\n\nclient,bytes\r\n"a\r\nb\nc",1\r\n\r\nd,oops\re,2\n')
    assert (result.pairs, result.lines) == ([("a\r\nb\nc", 1), ("e", 2)], [8])


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ('client,note,bytes\na,",1\nb,",2\n', "line 2: quotes join lines"),
        ("client,bytes\na,1\nTotal,1\n", "the last row starts with 'Total'"),
        ("Report\n\nclient,bytes\na,1\n", "the header is on line 3"),
        ("client,bytes\na ,1\n", "spaces around 'a '"),
    ],
)
def test_what_is_valid_but_doubtful_is_pointed_out(read_csv, caplog, content, warning):
    assert not read_csv(content).rejects
    assert warning in caplog.text


def test_one_column(read_csv):
    result = read_csv('client\na;b\nclient\n""\n\nc\n', value=None)
    assert (result.keys, result.lines) == (["a;b", "client", "c"], [4])


def test_a_title_that_spells_the_key_is_not_the_header(read_csv):
    assert read_csv("Client\n\nday;client\n1;a\n2;b\n", value=None).keys == ["a", "b"]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (CLEAN, {"key": "clinet"}, "no column 'clinet'.*did you mean 'client'"),
        (CLEAN, {"key": "Zoë", "value": None}, "no column 'Zoë'"),
        ("a,1\nb,2\n", {}, "line 1 names 'a', '1'"),
        ("client:bytes\na:1\n", {}, "`delimiter`"),
        ("Client,CLIENT,bytes\na,b,1\n", {}, "either of columns 1 .* and 2"),
        ("clïent,bytes\na,1\n".encode("cp1252"), {"key": "clïent"}, "`encoding`"),
        ("client;bytes\na;1,234\n", {}, "`decimal`"),
        ("client;bytes\na;12\nb;1.234\n", {}, "line 3 .* 1.234.*`decimal`"),
        (CLEAN, {"value": "note"}, "4 of the first 4 records are rejected"),
        (CLEAN, {"key": (), "value": None}, "`key`"),
        (CLEAN, {"delimiter": "::"}, "one ASCII character"),
        (CLEAN, {"encoding": "base64"}, "not known"),
    ],
)
def test_a_wrong_setting_is_named_before_reading(read_csv, content, settings, message):
    with pytest.raises(ArgumentError, match=message):
        read_csv(content, **settings)
