"""The scanners of lines against regular expressions and Python's csv, and as decoders of messages."""

import csv
import io
import json
import os
import random
import re

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.columns import frozen
from freqsketch.transforms.io.decoders.failures import Failures
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from freqsketch.transforms.io.decoders.lines.formats import FORMATS, line_scanner
from freqsketch.transforms.io.decoders.lines.templates import read_log_format
from freqsketch.transforms.io.decoders.messages import Messages
from freqsketch.transforms.io.decoders.scanner import Found, Wanted
from tests.support.decoders import make_decoder
from tests.transforms.io.decoders.helpers import decode, reasons

ROUNDS = int(os.environ.get("FREQSKETCH_FUZZ_ROUNDS", "60"))
NINE = 1_769_850_000_000_000
TIME = "31/Jan/2026:10:00:00 +0100"
LINE = f'192.0.2.1 - - [{TIME}] "GET /p?q=1 HTTP/1.1" 200 10 "-" "curl/8"'


def scan(format, names, lines, delimiter=None, **settings):
    """Each line's items, as text, or None if it is rejected."""
    messages = Messages.from_pairs((None, line) for line in lines)
    found = Found(frozen(messages.data), len(names), len(lines), Failures(), messages)
    wanted = Wanted("value", {name: repr(name) for name in names})
    scanner = line_scanner(format, wanted, Fields(tuple(names), **settings), delimiter)
    scanner.scan(messages.value_starts, messages.value_ends, found)

    def item(column, row):
        value = column.item(row)
        return value.decode() if isinstance(value, bytes) else getattr(value, "microseconds", value)

    return [
        None if row in found.failures else [item(column, row) for column in found.columns]
        for row in range(len(lines))
    ]


def noise(rng, alphabet, longest):
    return "".join(rng.choices(alphabet, k=rng.randrange(longest)))


def damaged(rng, line, alphabet):
    at = rng.randrange(len(line) + 1)
    return line[:at] + noise(rng, alphabet, 3) + line[at + rng.choice([0, 1, 3, 999]) :]


def unescaped(text):
    spelt = re.sub(
        rb"\\x([0-9A-Fa-f]{2})|\\([\\\"])",
        lambda found: found[2] or bytes([int(found[1], 16)]),
        text.encode(),
    )
    try:
        return None if text in ("", "-") else spelt.decode()
    except UnicodeDecodeError:
        return text


def test_a_template_matches_as_a_lazy_regular_expression_does():
    free = r'((?:\\.|[^"\t\\]|\\$)*?)'
    pattern = re.compile(rf'{free}:([0-9.-]*?) \[{free}\] "{free}" ((?:\\.|[^"\t \\]|\\$)*?) {free}\| *')
    names = ["w", "server_port", "x", "y", "z", "http_user_agent"]
    log_format = '$w:$server_port [${x}] "$y" $z $http_user_agent|'
    alphabet = [*'k:1 []|-é"\\\t', r"\x22", r"\xC3\xA9", r"\xFF", r"\"", r"\\", " [", "] "]
    matched = 0
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        lines = [
            '{}:80 [{}] "{}" k {}|'.format(*(noise(rng, alphabet, 4) for _ in range(4))) for _ in range(60)
        ]
        lines += [damaged(rng, line, alphabet) for line in lines]
        lines = [line for line in lines if not re.search(r"\\[\t01]", line)]
        found = [pattern.fullmatch(line) for line in lines]
        expected = [match and [unescaped(text) for text in match.groups()] for match in found]
        for line, got, right in zip(
            lines, scan("nginx", names, lines, log_format=log_format), expected, strict=True
        ):
            has_bare_quote = got and not right and re.search(r'\] ".*"[^ ].*" |\] ".*"" ', line)
            assert got == right or (has_bare_quote and '"' in got[3]), line
        matched += sum(map(bool, found))
    assert matched > 20 * ROUNDS


def csv_cells(line):
    try:
        return next(csv.reader([line], strict=True))
    except csv.Error:
        return []


def doubled(cell):
    return re.sub(r'\\([\\"])', lambda pair: pair[1].replace('"', '""'), cell[0])


def test_cells_are_those_of_the_csv_module():
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        lines = []
        for _ in range(50):
            out = io.StringIO()
            writer = csv.writer(
                out, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), lineterminator=""
            )
            writer.writerow([noise(rng, 'xé,"\\', 5) for _ in range(3)])
            lines += [out.getvalue(), damaged(rng, out.getvalue(), 'x,"')]
        for line, got in zip(lines, scan("csv", ["c", "a"], lines, columns=("a", "b", "c")), strict=True):
            cells = csv_cells(line)
            if len(cells) != 3:  # inside quotes, a backslash may then escape one
                cells = csv_cells(re.sub(r'(?<![^,])"(?:\\[\\"]|""|[^"])*+"?', doubled, line))
            assert got == ([cells[2] or None, cells[0] or None] if len(cells) == 3 else None), line


@pytest.mark.parametrize("format", FORMATS)
def test_any_bytes_are_an_event_or_a_reject(format):
    """Bounds are checked in tests, and the last line of each batch ends where its buffer does."""
    settings = {"key": ("uri", "http_user_agent" if format != "common" else "args"), "time": "time_local"}
    if format == "nginx":
        settings["log_format"] = '$upstream_addr $time_local $request "$http_user_agent"'
    elif format in ("cri", "logfmt"):
        settings = {"key": "log", "time": "time"}
    elif format not in ("common", "combined"):
        settings = {"key": "b", "time": "time" if format == "w3c" else None, "columns": ("date", "time", "b")}
    decoder = make_decoder(Fields(**settings), MessageFormat(format))
    samples = [
        LINE,
        f'a:1, b:2 : c {TIME} GET / HTTP/2.0 "x"',
        "#Fields: b date",
        "#separator \\x20",
        "#fields\tb",
        "#separator ||",
        r'2026-01-31T09:00:00Z stdout F time=2026-01-31 log="\ud83d\ude00\U0001F600\"" "a b"',
    ]
    samples += [mark.join(["2026-01-31", "09:00:00", '"x""\\x41"']) for mark in ",\t "]
    alphabet = [*'\\"\t ,:#xu0\0\ufeff\udc80', r"\x", r"\u00", ", ", " :"]
    events = 0
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        lines = [damaged(rng, rng.choice(samples), alphabet) for _ in range(20)]
        lines = [line for line in lines if line.strip()]
        decoded = decoder.decode(Messages.from_pairs((None, line) for line in lines))
        places = {*decoded.events.positions.tolist(), *(reject.position for reject in decoded.rejects)}
        assert all(row in places or re.match("\ufeff?(#|[a-z -]*$)", line) for row, line in enumerate(lines))
        events += len(decoded.events)
    assert events


def test_a_line_made_to_be_slow_is_given_up():
    assert scan("nginx", ["a"], ["x|" * 200_000], log_format="$a|$b|$c|$d|$e;") == [None]


@pytest.mark.parametrize(
    ("line", "changes"),
    [
        (LINE + "\r\n", {}),
        (LINE + ' "203.0.113.9" 0.003', {}),
        (LINE.replace("192.0.2.1", "2001:db8::1"), {"remote_addr": "2001:db8::1"}),
        (LINE.replace("192.0.2.1", "10.0.0.1, ::1"), {"remote_addr": "10.0.0.1, ::1"}),
        (LINE.replace(".1 ", ".1:50312 ", 1), {"remote_port": "50312"}),
        (LINE.replace("192.0.2.1", "[::1]:80"), {"remote_addr": "::1", "remote_port": "80"}),
        ("example.com " + LINE, {"host": "example.com"}),
        ("example.com:443 " + LINE, {"host": "example.com", "server_port": "443"}),
        (LINE.replace("- - ", "- Ann [x] Lee "), {"remote_user": "Ann [x] Lee"}),
        (LINE.replace("- - ", "ident ann "), {"remote_user": "ann"}),
        (LINE.replace("- - ", '- "" '), {}),
        ("\0" * 90 + LINE, {}),
        (LINE.replace("curl/8", 'bot "x" 1"') + ' "more"', {"http_user_agent": 'bot "x" 1"'}),
        (LINE.replace("curl/8", '"bot 1"'), {"http_user_agent": '"bot 1"'}),
        (LINE.replace("q=1", 'q="1'), {"request_uri": '/p?q="1', "args": 'q="1'}),
        (LINE.replace("200 10", "200 -"), {"body_bytes_sent": 0}),
        (LINE.replace("curl/8", r"a \"b\" \\"), {"http_user_agent": 'a "b" \\'}),
        (LINE.replace("curl/8", r"\x22Zo\xC3\xAB\x5C"), {"http_user_agent": '"Zoë\\'}),
        (LINE.replace("curl/8", r"\x16\xFC"), {"http_user_agent": r"\x16\xFC"}),
        (LINE.replace("curl/8", "-"), {"http_user_agent": None}),
        (LINE.replace("/p?q=1", "/a b"), {"request_uri": "/a b", "uri": "/a b", "args": None}),
        (LINE.replace(" HTTP/1.1", ""), {"server_protocol": None}),
        (
            LINE.replace("GET /p?q=1 HTTP/1.1", r"\x16\x03 x"),
            dict.fromkeys(["request_method", "request_uri", "uri", "args", "server_protocol"]),
        ),
    ],
)
def test_the_combined_format(line, changes):
    expected = {"remote_addr": "192.0.2.1", "remote_user": None, "time_local": NINE, "status": "200"}
    expected |= {"request_method": "GET", "request_uri": "/p?q=1", "uri": "/p", "args": "q=1"}
    expected |= {"server_protocol": "HTTP/1.1", "body_bytes_sent": "10", "http_user_agent": "curl/8"}
    expected |= {"host": None, "server_port": None, "remote_port": None} | changes
    assert scan("combined", list(expected), [line]) == [list(expected.values())]


@pytest.mark.parametrize(
    "line",
    [
        LINE[:-3],
        LINE + LINE,
        LINE[:-3] + LINE,
        LINE[:55] + LINE,
        "Jan 31 web nginx: " + LINE,
        LINE.replace("200", "OK"),
    ],
)
def test_a_line_that_does_not_fit_is_rejected(line):
    assert scan("combined", ["remote_addr"], [line]) == [None]


@pytest.mark.parametrize(
    ("log_format", "line", "expected"),
    [
        ("$remote_addr:$remote_port $status", "2001:db8::1:443 200", {"remote_addr": "2001:db8::1"}),
        (
            "$time_local $request $x",
            f"{TIME} GET /p HTTP/2.0 7",
            {"time_local": NINE, "request": "GET /p HTTP/2.0"},
        ),
        (
            "$scheme://$host$request_uri",
            "https://a.b/p?q",
            {"host": "a.b", "request_uri": "/p?q", "uri": "/p"},
        ),
        ("$level $text", 'INFO   say "a\\n"\tb', {"level": "INFO", "text": 'say "a\\n"\tb'}),
        ("$m $d $clock $host $app: $text", "Jan  1 09:00:00 h sshd: bye", {"d": "1", "host": "h"}),
        ("$a $b $c", r"x  \x22", {"b": None, "c": '"'}),
        ('$a "$b" ...', 'x "y" "z" 1', {"b": "y"}),
        ("$uri$is_args$args ${status}s", "/p?q 200s", {"status": "200"}),
        ("$http_user_agent $status", "Mozilla/5.0 (X11) 200", {"http_user_agent": "Mozilla/5.0 (X11)"}),
        (
            "$http_x_forwarded_for $upstream_addr $upstream_status $x",
            "::1, 10.0.0.1 a:1, b:2 : c:3 502, 502 : 200 y",
            {"upstream_addr": "a:1, b:2 : c:3", "upstream_status": "502, 502 : 200", "x": "y"},
        ),
        (r"log_format tabs '$a\t$b';", "x y\t-", {"a": "x y", "b": None}),
        ("""escape=json '{"a":"$a","b":"$b"}'""", r'{"a":"\"\u001B\n","b":"-"}', {"a": '"\x1b\n', "b": "-"}),
        ("""escape=none '"$a" $b'""", r'"x"y\n" ', {"a": r'x"y\n', "b": None}),
    ],
)
def test_a_format_of_ones_own(log_format, line, expected):
    assert scan("nginx", list(expected), [line], log_format=log_format) == [list(expected.values())]


@pytest.mark.parametrize(
    "text",
    [
        '"$a" $b',
        """'"$a" ' '$b'""",
        """main '"$a" $b';""",
        """log_format  main  '"$a" '  # who's first\n      '$b';\n""",
        r"""log_format main escape=default "\"$a\" $b";""",
        """log_format main '"$a" ' $b; # the end""",
    ],
)
def test_a_format_as_it_is_pasted(text):
    assert read_log_format(text) == ('"$a" $b', "default")


@pytest.mark.parametrize(
    ("format", "settings", "message"),
    [
        ("nginx", {}, "needs `log_format`"),
        ("nginx", {"log_format": ' -  [] ""'}, "single quotes"),
        ("nginx", {"log_format": "%h %l %u %t"}, "Apache's %h"),
        ("nginx", {"log_format": "log_format x '$a"}, "not closed"),
        ("nginx", {"log_format": "escape=xml '$a'"}, "escape=xml"),
        ("nginx", {"log_format": "$a$b $c"}, "nothing sets it apart"),
        ("nginx", {"log_format": "$ab"}, "which has ab"),
        ("common", {}, "not in the common log format, which has remote_addr"),
        ("combined", {"columns": ("a",)}, "`columns` is for a delimited"),
        ("csv", {}, "name their cells with `columns`"),
        ("csv", {"columns": ("b",)}, "not among the `columns`"),
        ("csv", {"columns": ("a",), "log_format": "$a"}, "`log_format` is for"),
    ],
)
def test_wrong_settings_are_refused(format, settings, message):
    with pytest.raises(ArgumentError, match=message):
        scan(format, ["a"], [], **settings)


@pytest.mark.parametrize(
    ("format", "line", "key"),
    [
        ("csv", '\ufeff"a,""b""",1\r\n', 'a,"b"'),
        ("tsv", '"a\tb"\t1', "a\tb"),
        ("tsv", '"a" b\t1', '"a" b'),
        ("tsv-raw", '"a"\t1', '"a"'),
        ("tsv-escaped", "a\\tb\\\t\\\\\t1", "a\tb\t\\"),
        ("zeek", "a\\x09b\t1", "a\tb"),
        ("w3c", '"a b" 1', "a b"),
        ("vpc-flow", "eni-1 1", "eni-1"),
    ],
)
def test_messages_of_named_cells(format, line, key):
    decoded = decode(Fields(("k",), "n", columns=("k", "n")), [line], MessageFormat(format))
    assert (decoded.events.keys.texts(), decoded.events.values.tolist()) == ([key], [1])


@pytest.mark.parametrize(
    ("format", "settings", "line", "ending"),
    [
        ("nginx", {"log_format": '$n "$k"'}, '1 "a" 2 "b"', " ..."),
        ("nginx", {"log_format": "$k $request_id"}, "a 1 2", " ..."),
        ("csv", {"columns": ("n", "k")}, "1,a,2", ("...",)),
        ("w3c", {"columns": ("n", "k")}, "1 a 2", ("...",)),
    ],
)
def test_further_fields_are_passed_over_as_advised(format, settings, line, ending):
    (reason,) = reasons(decode(Fields("k", **settings), [line], MessageFormat(format)))
    assert re.search(r"end .*with .*\.\.\.", reason)
    fields = Fields("k", **{name: given + ending for name, given in settings.items()})
    assert decode(fields, [line], MessageFormat(format)).events.keys.texts() == ["a"]


def test_a_longer_header_among_messages_is_no_event():
    fields = Fields("k", columns=("k", "n", "..."))
    assert decode(fields, ["k,n", "k,n,x", "k,no"], MessageFormat("csv")).events.positions.tolist() == [2]


def test_quotes_that_are_not_doubled_in_messages():
    named = {"columns": ("k", "n")}
    assert scan("csv", ["k"], [r'"{\"a\",\\}",1', r'"C:\",1'], **named) == [['{"a",\\}'], ["C:\\"]]
    assert scan("csv-escaped", ["k"], [r'"a\\b\n",1'], **named) == [[r"a\b\n"]]
    assert scan("csv", ["k"], ['"bot "x" 1"" 1', '"bot "x" 1'], " ", **named) == [['bot "x" 1"'], None]


def test_pairs_are_read_as_they_were_written():
    """Go's logfmt quotes values as JSON does."""
    for seed in range(ROUNDS):
        rng, lines, expected = random.Random(seed), [], []
        for _ in range(30):
            keys = rng.choices(["a", "ab", "b.c", "é"], k=4)
            pairs = [(key, noise(rng, [*'x é€😀="\\\n\x01', " a=1"], 5)) for key in keys]
            words = [
                f"{key}={json.dumps(text, ensure_ascii=seed % 2) if re.search(r'[^!#-~]', text) else text}"
                for key, text in pairs
            ]
            words.insert(rng.randrange(5), rng.choice(["", "a", "app[web.1]:", '"not a=pair"']))
            lines.append(rng.choice(" \t").join([*words, "a=" if "a" not in keys else "z=1"]))
            expected.append([dict(pairs).get("a") or None])
        assert scan("logfmt", ["a"], lines) == expected


def test_pairs_that_are_missing_broken_or_hold_json():
    lines = ["user=ann", 'k.id="cut', 'k.id="a"b', "k.id=1", r'k="{\"id\": 2}"', r'k.id="\U0001F600\xc3\xa9"']
    decoded = decode(Fields("k.id"), lines, MessageFormat("logfmt"))
    assert decoded.events.keys.texts() == ["1", "2", "😀é"]
    assert "is missing: the fields are 'user'" in reasons(decoded)[0]
    assert ["quote is not closed" in reason for reason in reasons(decoded)] == [False, True, True]


def test_a_partial_line_of_a_container_is_no_event_in_a_topic():
    lines = [f"2026-01-31T09:00:00.1Z stderr {rest}" for rest in ("P a", r"F b \n", "F", "F -")]
    assert scan("cri", ["log"], lines) == [None, [r"b \n"], [None], ["-"]]


def test_the_day_of_a_partition_lasts_until_it_is_read_again():
    decoder = make_decoder(Fields("k", time="time", columns=("time", "k")), MessageFormat("w3c"))

    def hours(first, *lines):
        batch = Messages.from_pairs([(None, line) for line in lines], None, range(first, first + len(lines)))
        return [(time - NINE) / 3.6e9 + 9 for time in decoder.decode(batch).events.times.tolist()]

    assert hours(0, "08:00 a", "#Date: 2026-01-31 09:00:00") == []
    assert hours(2, "23:00 a") == [23]
    assert hours(3, "01:00 a") == [25]
    assert hours(0, "08:00 a") == []


def test_a_header_among_messages_is_no_event():
    decoded = decode(Fields(("k",), columns=("k", "n")), ["k,n", '"k","n"', "k,1"], MessageFormat("csv"))
    assert decoded.events.positions.tolist() == [2]


def test_a_message_with_another_delimiter_says_which():
    fields = Fields(("k",), columns=("k", "n"))
    assert "`delimiter` were ';'" in reasons(decode(fields, ["a;1"], MessageFormat("csv")))[0]
    assert decode(fields, ["a;1"], MessageFormat("csv", delimiter=";")).events.keys.texts() == ["a"]


def test_flow_logs_have_the_default_fields_until_a_header_names_others():
    lines = [
        "2 111122223333 eni-1 192.0.2.1 198.51.100.1 1 443 6 1 10 1769850000 1769850005 ACCEPT OK",
        "2 111122223333 eni-1 - - - - - - - 1769850000 1769850005 - NODATA",
        "vpc-id bytes srcaddr",
        "vpc-1 7 ::1",
    ]
    expected = [["192.0.2.1", "10"], [None, None], None, ["::1", "7"]]
    assert scan("vpc-flow", ["srcaddr", "bytes"], lines) == expected


def test_a_directive_holds_for_the_later_offsets_of_its_own_partition(caplog):
    decoder = make_decoder(Fields(("b",), columns=("a", "b")), MessageFormat("w3c"))

    def keys(partition, first, *lines):
        offsets = range(first, first + len(lines))
        batch = Messages.from_pairs([(None, line) for line in lines], None, offsets, "logs", partition)
        return decoder.decode(batch).events.keys.texts()

    assert keys(0, 0, "1 2", "#Fields: b a", "3 4") == ["2", "3"]
    assert "give `columns` b,a" in caplog.text
    assert keys(1, 7, "1 2") == ["2"]
    assert keys(0, 3, "5 6") == ["5"]
    assert keys(0, 0, "1 2") == ["2"]


def test_a_message_may_be_a_whole_log():
    log = "#separator \\x09\n#fields\tid.orig_h\tnote\n::1\t{}\n::2\t-\n#close\tnow\n"
    decoded = decode(Fields(("id.orig_h",)), [log, "::3\t{", log], MessageFormat("zeek"))
    assert (decoded.events.keys.texts(), reasons(decoded)) == (["::1", "::2", "::3", "::1", "::2"], [])


def test_a_quoted_cell_of_a_message_may_hold_a_line_end():
    decoded = decode(Fields(("k",), columns=("k", "n")), ['k,n\r\n"a\nb",1\r\nc,2\r\n'], MessageFormat("csv"))
    assert (decoded.events.keys.texts(), reasons(decoded)) == (["a\nb", "c"], [])


@pytest.mark.parametrize(
    ("format", "value", "keys"),
    [
        ("csv-escaped", '"a\nb",1\n"c\\",\nd\\\\",2\ne,3', ["a\nb", 'c",\nd\\', "e"]),
        ("csv", '"a\\"b\nc",1\n"C:\\",2\n"e",3', ['a"b\nc', "C:\\", "e"]),
        ("tsv-escaped", 'a\\\nb\t1\n"c\t2\\\\\nd"\t3', ["a\nb", '"c', 'd"']),
        ("tsv-raw", '"a\t1\\\nb"\t2', ['"a', 'b"']),
    ],
)
def test_a_message_is_cut_only_where_its_quoting_ends_a_row(format, value, keys):
    decoded = decode(Fields(("k",), columns=("k", "n")), [value], MessageFormat(format))
    assert (decoded.events.keys.texts(), reasons(decoded)) == (keys, [])
