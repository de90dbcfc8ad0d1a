"""TSV as databases and scripts write it, spaces as the delimiter, and rows with no header."""

import csv
import gzip
import io
import random
import re

import pyarrow as pa
import pytest
from pyarrow import orc

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.files.csv import reader as csv_reader
from freqsketch.transforms.io.files.csv import rows as csv_rows
from freqsketch.transforms.io.files.streams import File
from freqsketch.transforms.io.files.text import TextFile
from tests.support.files import file_input, read, warnings

FILLER = "x\tplain\n" * 10_000  # more than is examined before the job


@pytest.fixture
def read_text(tmp_path):
    def run(content, name="events.tsv", **settings):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / name, **settings)

    return run


def table(rows, spell=str, delimiter="\t"):
    return "".join(delimiter.join(map(spell, row)) + "\n" for row in rows)


def random_rows(rng, alphabet, count, width=3):
    return [
        ["".join(rng.choices(alphabet, k=rng.randrange(1, 6))) for _ in range(width)] for _ in range(count)
    ]


def like_postgres(cell):
    return cell.translate({92: r"\\", 9: r"\t", 10: r"\n", 13: r"\r"})


def like_clickhouse(cell):
    return like_postgres(cell).replace("'", r"\'")


def like_mysql(cell):
    return cell.translate({92: r"\\", 9: "\\\t", 10: "\\\n"})


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize(
    "queries",
    [
        ['"red shoes" cheap', "boots", '"hats', '12" pan', '"exact"'],
        ['"hats', "boots", 'pan 12"', "socks"],
        ['"hats', "boots"],
        ['{"a":""}', '"exact"'],
    ],
)
def test_quotes_that_no_writer_put_there_are_plain_characters(read_text, queries, delimiter):
    result = read_text(table([("user", "query"), *enumerate(queries)], delimiter=delimiter), key="query")
    assert (result.keys, result.rejects) == (queries, [])


def test_a_single_column_with_bare_quotes(read_text):
    queries = ['"hats', "a, b", '12" pan']
    assert read_text("\n".join(["query", *queries]), key="query").keys == queries


def test_bare_quotes_far_down_a_file_swallow_no_lines_and_the_advice_keeps_all(read_text, caplog):
    queries = ['"hats', "boots", 'pan 12"', '"a" b', '"exact"']
    content = "user\tquery\n" + FILLER + table(enumerate(queries))
    result = read_text(content, key="query", split_bytes=20_000)
    assert (result.keys[10_000:], result.rejects) == ([*queries[:-1], "exact"], [])
    assert "line 10002: its quotes are read as plain characters" in caplog.text
    assert "`format` to tsv-raw" in caplog.text
    assert read_text(content, key="query", format="tsv-raw").keys[10_000:] == queries


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_rightly_quoted_files_are_read_as_the_csv_module_wrote_them(read_text, caplog, quoting):
    for seed in range(20):
        rows = random_rows(random.Random(seed), 'xyz"\t\n\\', 30)
        rows = [["k" + cell for cell in row] for row in rows]
        out = io.StringIO()
        csv.writer(out, delimiter="\t", quoting=quoting).writerows([["a", "b", "c"], *rows])
        result = read_text(out.getvalue(), key="b")
        assert (result.keys, result.rejects) == ([row[1] for row in rows], []), seed
    assert "tsv-" not in caplog.text


def test_rightly_quoted_cells_far_down_a_file(read_text, caplog):
    result = read_text("user\tquery\n" + FILLER + 'a\t"x\ty"\nb\t"two\nlines"\nc\t"12"" pan"\n', key="query")
    assert (result.keys[10_000:], result.rejects) == (["x\ty", "two\nlines", '12" pan'], [])
    assert not warnings(caplog)


def test_a_quoted_cell_that_outruns_the_first_lines_is_no_bare_quote(read_text):
    result = read_text('user\tquery\na\t"' + 'say ""x""\n' * 20_000 + '"\nb\tc\n', key="user")
    assert (result.keys, result.rejects) == (["a", "b"], [])


def test_a_damaged_row_of_a_quoted_file_is_rejected(read_text):
    result = read_text('user\tquery\na\t"x ""y"""\nb\t"cut\n', key="query")
    assert (result.keys, result.lines) == (['x "y"'], [3])


@pytest.mark.parametrize("spell", [like_postgres, like_clickhouse, like_mysql])
def test_the_escapes_of_databases_are_found_and_undone(read_text, monkeypatch, spell):
    for module in (csv_rows, csv_reader):
        monkeypatch.setattr(module, "MAX_MULTILINE_BYTES", 80)
    for seed in range(6):
        rows = random_rows(random.Random(seed), [*"tné\"'\t\n\\", "\r\n"], 150)
        rows = [["k" + cell for cell in row] for row in rows]
        content = table([["a", "b", "c"], *rows], spell) + "short\n"
        for split_bytes in (300, 1 << 20):
            result = read_text(content, key="c", split_bytes=split_bytes)
            assert result.keys == [row[2] for row in rows], seed
            assert result.lines == [len(content.encode().splitlines())]
            assert (result.splits > 5) == (split_bytes == 300)


def test_escaped_line_ends_wherever_a_chunk_ends(tmp_path):
    rows = random_rows(random.Random(1), [*"x\t\n\\", "\r\n"], 60)
    rows = [["k" + cell for cell in row] for row in rows]
    (path := tmp_path / "dump").write_bytes(table(rows, like_mysql).encode())
    (split,) = file_input(path, key="c", columns=("a", "b", "c"), format="tsv-escaped").plan().splits
    text = TextFile(File(str(path), "dump", path.stat().st_size, 0.0, None), "utf-8")
    for size in (3, 4, 7):
        pieces = csv_rows.read_rows(text.chunks(0, text.file.size, size), split.reader.layout, 1)
        cells = [cell.decode() for piece in pieces for cell in piece.batch["c"].to_pylist()]
        assert cells == [row[2] for row in rows]


@pytest.mark.parametrize("keys", [[r"C:\temp\new", r"C:\Users"], [r"\\nas\share"], ["C:\\", "D:\\"]])
def test_backslashes_that_no_database_wrote_stay(read_text, caplog, keys):
    assert read_text(table([("path", "n"), *((key, 1) for key in keys)]), key="path").keys == keys
    assert not warnings(caplog)


@pytest.mark.parametrize("filler", ["", FILLER], ids=["near", "far"])
def test_backslashes_that_may_be_escapes_stay_with_advice_that_settles_them(read_text, caplog, filler):
    content = "user\tnote\n" + filler + "CORP\\tom\tx\n"
    assert read_text(content, key="note").keys[-1] == "x"
    assert read_text(content, key="user", format="tsv-raw").keys[-1] == "CORP\\tom"
    assert read_text(content, key="user", format="tsv-escaped").keys[-1] == "CORP\tom"
    assert not warnings(caplog)
    assert read_text(content, key="user").keys[-1] == "CORP\\tom"
    assert "`format` to tsv-escaped" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "client\tbytes\nString\tUInt64\nann\t1\n",
        "client\tbytes\nLowCardinality(Nullable(String))\tDecimal(18, 2)\nann\t1\n",
        "client\tbytes\nEnum8(\\'ann\\' = 1)\tFloat64\nann\t1\n",
        '"client","bytes"\n"String","Nullable(UInt64)"\n"ann",1\n',
        "client\nString\nann\n",
        "client,bytes,\nString,UInt64,\nann,1,\n",
    ],
)
def test_a_row_of_types_is_no_record(read_text, content):
    result = read_text(content, key="client")
    assert (result.keys, result.rejects) == (["ann"], [])


def test_joined_files_repeat_their_row_of_types(read_text):
    result = read_text("client\tbytes\nString\tUInt64\nann\t1\nbob\t1\ncy\t1\n" * 2, key="client")
    assert (result.keys, result.lines) == (["ann", "bob", "cy"] * 2, [6, 7])


@pytest.mark.parametrize(
    "content", ["from,to\nString,Date\nInt8,Int16\n", "from,to\nString,3\nInt8,4\n", "from\n\nString\nInt8\n"]
)
def test_a_table_about_types_keeps_its_first_row(read_text, content):
    assert read_text(content, key="from").keys == ["String", "Int8"]


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"version srcaddr bytes\n2 192.0.2.1 10\n2 ::1 5\n"),
        "version  srcaddr    bytes\n      2  192.0.2.1     10\n      2  ::1            5\n",
        'srcaddr agent bytes\n192.0.2.1 "a, b" 10\n::1 c 5\n',
    ],
)
def test_spaces_are_found_as_the_delimiter(read_text, content):
    result = read_text(content, "flow.log", key="srcaddr", value="bytes")
    assert (result.pairs, result.rejects) == ([("192.0.2.1", 10), ("::1", 5)], [])


@pytest.mark.parametrize(
    "content", ["client name,bytes\nAnn Lee,1\n", "client name\n" + "Ann\nBo B Li\n" * 3]
)
def test_the_words_of_a_name_are_not_columns(read_text, content):
    with pytest.raises(ArgumentError, match="no column 'client'"):
        read_text(content, key="client")


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize("header", [[], [("Client", "note", "bytes")]])
def test_columns_name_the_cells(read_text, caplog, delimiter, header):
    content = table([*header, ("ann", "x", 1), ("bob", "y", 2), ("cut",)], delimiter=delimiter)
    result = read_text(content, "part-0", key="client", value="bytes", columns=("client", "", "bytes"))
    assert (result.pairs, result.lines) == ([("ann", 1), ("bob", 2)], [3 + len(header)])
    assert not warnings(caplog)


def test_the_first_of_many_splits_keeps_its_first_row(read_text):
    result = read_text(table((n, 1) for n in range(999)), key="id", columns=("id", "n"), split_bytes=500)
    assert result.splits > 5
    assert result.keys == [str(n) for n in range(999)]


def test_columns_over_another_header_give_a_warning(read_text, caplog):
    read_text("name,size\nann,1\n", key="client", columns=("client", "bytes"))
    assert "line 1 is read as a record; if it is a header" in caplog.text


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("a,b,1\n", ("client", "bytes"), "has 2, but the rows of .* have 3 cells"),
        ("Ann Lee,b,1\n", ("client", "bytes"), "has 2, but the rows of .* have 3 cells"),
        ("a\tb\n", ("client",), "has 1, but the rows of .* have 2 cells"),
        ("a,1\n", ("clint", "bytes"), "not among the `columns`.*did you mean 'clint'"),
        ("bytes,client\n1,a\n", ("client", "bytes"), "whose order is not that of `columns`"),
        ('{"client": 1}\n', ("client",), "`columns` is for a delimited `format`"),
    ],
)
def test_columns_that_do_not_fit_are_refused(read_text, content, columns, message):
    with pytest.raises(ArgumentError, match=message):
        read_text(content, "input", key="client", columns=columns)


def like_spark(cell):
    escaped = cell.translate({34: r"\"", 92: r"\\"})
    return f'"{escaped}"' if re.search(r'[",\t\n]', cell) else cell


def test_sparks_backslashes_are_found_and_undone(read_text, caplog, monkeypatch):
    for module in (csv_rows, csv_reader):
        monkeypatch.setattr(module, "MAX_MULTILINE_BYTES", 80)
    for seed in range(6):
        rows = random_rows(random.Random(seed), 'xn,"\\' + "\n" * (seed % 2), 150)
        rows = [["k" + cell for cell in row] for row in rows]
        content = table([["a", "b", "c"], *rows], like_spark, ",")
        result = read_text(
            content, "part.csv", key="c", split_bytes=300, format="csv-escaped" if seed % 2 else None
        )
        assert (result.keys, result.rejects) == ([row[2] for row in rows], []), seed
    assert "csv-escaped" not in caplog.text


@pytest.mark.parametrize(("delimiter", "filler"), [(",", FILLER), ("\t", "")], ids=["far", "tabs"])
def test_sparks_backslashes_in_doubt_come_with_advice_that_settles_them(read_text, caplog, delimiter, filler):
    keys = ['5"', '{"a":1,"b":2}', "a,\\b"]
    content = ("n\tk\n" + filler).replace("\t", delimiter) + table(
        (("1", key) for key in keys), like_spark, delimiter
    )
    assert not read_text(content, "part", key="k").rejects
    assert "`format` to csv-escaped" in caplog.text
    assert read_text(content, "part", key="k", format="csv-escaped", delimiter=delimiter).keys[-3:] == keys


def test_a_backslash_before_a_closing_quote_stays(read_text):
    assert read_text('k,n\n"C:\\",1\n"\\\\a",1\n', "a.csv", key="k").keys == ["C:\\", "\\\\a"]


BALANCER = 'h2 {} 10 "GET / HTTP/2.0" "Mozilla (KHTML, like Gecko)" id'
BALANCER_NAMES = ("type", "client", "bytes", "request", "agent", "trace")


@pytest.mark.parametrize("gained", [(), ("x", "y")])
def test_spaced_lines_may_gain_fields_if_their_quotes_stay_in_place(read_text, gained):
    lines = [BALANCER.format("a"), BALANCER.format("b") + ' "-" "-"', BALANCER.format("c d"), "h2 e 1"]
    result = read_text("\n".join(lines), "lb.log", key="client", columns=BALANCER_NAMES + gained)
    assert (result.keys, result.lines) == (["a", "b"], [3, 4])


def test_bare_quotes_inside_a_spaced_cell(read_text):
    agents = ["a", 'bot "x" 1"', '"b c"', "d", 'e"f']
    content = "".join(f'1 "{agent}" -\n' for agent in agents) + '1 "cut\n'
    result = read_text(content, "s3.log", key="agent", columns=("n", "agent", "version"))
    assert (result.keys, result.lines) == (agents, [6])


@pytest.mark.parametrize("delimiter", ", \t")
def test_columns_may_end_open_as_advised(read_text, delimiter):
    content = table([("a", 1), ("b", 2, "x"), ("c", 3, '"y y"', "z"), ("d", 4), ("e",)], delimiter=delimiter)
    assert (
        "end `columns` with ..." in read_text(content, "log", key="k", columns=("k", "n")).rejects[0].reason
    )
    result = read_text(content, "log", key="k", columns=("k", "n", "..."))
    assert (result.keys, result.lines) == (["a", "b", "c", "d"], [5])


def test_a_long_delimiter_is_read_as_advised(read_text):
    with pytest.raises(ArgumentError, match=r"`log_format` such as '\$a::\$b'"):
        read_text("1::x y\n", key="b", delimiter="::")
    assert read_text("1::x y\n", key="b", log_format="$a::$b").keys == ["x y"]


def test_hadoops_binary_formats_are_refused_by_name(read_text):
    orc.write_table(pa.table({"ORCID": ["a"]}), stream := io.BytesIO())
    for content, name in (
        (stream.getvalue(), "ORC"),
        (b"SEQ\x06\x19org", "SequenceFile"),
        (b"\x89LZO\0\r", "LZO"),
    ):
        with pytest.raises(ArgumentError, match=f"is .*{name}"):
            read_text(content, key="k")
    assert read_text("ORCID\na\n", key="ORCID").keys == ["a"]
