"""Log files are told from their content, and read by the names that their writers give the fields."""

import gzip
import random
import re
import shlex

import pytest

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.files.streams import File
from freqsketch.transforms.io.files.text import TextFile
from freqsketch.transforms.model.clock import format_instant
from tests.support.files import read, warnings

NINE = 1_769_850_000_000_000
COMMON = '192.0.2.{} - - [31/Jan/2026:04:00:00 -0500] "GET /p HTTP/1.1" 200 {}'
COMBINED = COMMON + ' "-" "curl/8"'
ZEEK = (
    "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n#path\tconn\n"
    "#fields\tts\tid.orig_h\tnote\torig_bytes\n#types\ttime\taddr\tstring\tcount\n"
    '1769850000.000000\t192.0.2.1\t"a\t1\n1769850000.000000\t192.0.2.2\tb"\t2\n#close\t2026-01-31-10-00-00\n'
)
IIS = (
    "#Software: Internet Information Services\r\n#Version: 1.0\r\n#Date: 2026-01-31 09:00:00\r\n"
    "#Fields: date time c-ip cs(User-Agent) sc-bytes \r\n"
    '2026-01-31 09:00:00 192.0.2.1 "Mozilla/5.0+(X11,+x64) 1\r\n2026-01-31 09:00:00 192.0.2.2 - 2 \r\n'
)
CLOUDFRONT = (
    "#Version: 1.0\n#Fields: date time sc-bytes c-ip x-note\n"
    "2026-01-31\t09:00:00\t1\t192.0.2.1\ta b\n2026-01-31\t09:00:00\t2\t192.0.2.2\t-\n"
)
FLOW = "2 111122223333 eni-1 192.0.2.{} 198.51.100.1 1 443 6 1 {} 1769850000 1769850005 ACCEPT OK"
CRI = "2026-01-31T09:00:00.000000000Z stdout "
CRI_JSON = CRI + 'F {{"say": "\\"a b\\"", "ip": "192.0.2.{}", "n": {}}}'
CRI_NAMES = {"key": "log.ip", "value": "log.n", "time": "time"}
SHORT_NAMES = {"key": "ip", "value": "n", "time": "t"}
NGINX_NAMES = {"key": "remote_addr", "value": "body_bytes_sent", "time": "time_local"}
W3C_NAMES = {"key": "c-ip", "value": "sc-bytes", "time": "time"}
ZEEK_NAMES = {"key": "id.orig_h", "value": "orig_bytes", "time": "ts"}
FLOW_NAMES = {"key": "srcaddr", "value": "bytes", "time": "start"}


def two(line):
    return f"{line.format(1, 1)}\n{line.format(2, 2)}\n"


LOGS = {
    "common": (two(COMMON), NGINX_NAMES),
    "combined": (two(COMBINED), NGINX_NAMES),
    "both": (f"{COMBINED.format(1, 1)}\n\n{COMMON.format(2, 2)}", NGINX_NAMES),
    "virtual hosts": (two("example.com:80 " + COMBINED), NGINX_NAMES),
    "stated": (two(COMBINED), NGINX_NAMES | {"format": "combined"}),
    "a format of one's own": (
        two("2026-01-31T09:00:00+00:00|192.0.2.{}|{}"),
        NGINX_NAMES | {"time": "time_iso8601", "log_format": "$time_iso8601|$remote_addr|$body_bytes_sent"},
    ),
    "zeek": (ZEEK, ZEEK_NAMES),
    "zeek with another separator": (ZEEK.replace("\t", ",").replace("x09", "x2c"), ZEEK_NAMES),
    "zeek said to be tsv": (ZEEK, ZEEK_NAMES | {"format": "tsv", "delimiter": "tab"}),
    "zeek with a long separator": (
        ZEEK.replace("\t", "||").replace("x09", "x7c|").replace('"a', "a|b"),
        ZEEK_NAMES,
    ),
    "with holes": ("\n" + "\0" * 70_001 + two("\0" * 5 + COMBINED) + "\0" * 9, NGINX_NAMES),
    "logfmt": (two('t=2026-01-31T09:00:00Z msg="ip=1 n=2" ip=192.0.2.{} n={}'), SHORT_NAMES),
    "logfmt after a prefix": (two("09:00:00,1 INFO got t=1769850000 ip=192.0.2.{} n={}"), SHORT_NAMES),
    "cri with logfmt": (two(CRI + "F t=1769850000 ip=192.0.2.{} n={}"), SHORT_NAMES),
    "cri with json": (two(CRI_JSON), CRI_NAMES),
    "cri by its template": (two(CRI_JSON), CRI_NAMES | {"log_format": "$time $stream $tag $log"}),
    "w3c without dates": (IIS.replace("date ", "").replace("\n2026-01-31 ", "\n"), W3C_NAMES),
    "iis": (IIS, W3C_NAMES),
    "iis by its date": (IIS, W3C_NAMES | {"time": "date"}),
    "iis, which is in UTC": (IIS, W3C_NAMES | {"timezone": "Asia/Tokyo"}),
    "windows firewall": (
        "#Time Format: Local\n" + IIS.replace(" 09:", " 18:"),
        W3C_NAMES | {"timezone": "Asia/Tokyo"},
    ),
    "cloudfront": (CLOUDFRONT, W3C_NAMES),
    "flows": (two(FLOW), FLOW_NAMES),
    "flows under a header": (
        "start bytes srcaddr\n" + two("1769850000 {} 192.0.2.{}"),
        FLOW_NAMES | {"format": "vpc-flow"},
    ),
}


@pytest.fixture
def read_log(tmp_path):
    def run(content, **settings):
        (tmp_path / "input.log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / "input.log", **settings)

    return run


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize(
    "pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))], ids=["plain", "packed"]
)
def test_each_log_gives_the_same_events(read_log, caplog, name, pack):
    content, settings = LOGS[name]
    result = read_log(pack(content), **settings)
    assert (result.pairs, result.times, result.rejects) == (
        [("192.0.2.1", 1), ("192.0.2.2", 2)],
        [NINE] * 2,
        [],
    )
    assert not warnings(caplog)


@pytest.mark.parametrize("content", [two(COMBINED), ZEEK, IIS])
def test_without_a_key_whole_lines_are_counted(read_log, content):
    assert read_log(content).keys == content.splitlines()


@pytest.mark.parametrize("name", ["combined", "zeek", "iis", "flows under a header"])
def test_directives_are_no_records_when_only_the_folder_is_read(tmp_path, name):
    content, settings = LOGS[name]
    (tmp_path / "dt=1").mkdir()
    (tmp_path / "dt=1/input.log").write_text(content)
    assert read(tmp_path, key="dt", format=settings.get("format")).keys == ["1", "1"]


def test_a_table_may_hold_log_lines_or_directives(read_log):
    assert read_log("line\n" + two(COMBINED), key="line").keys == two(COMBINED).splitlines()
    assert read_log("#Fields: who n\nwho,n\n-x,1\n", key="who").keys == ["-x"]
    assert read_log("#Version: 15\n#Fields: date-time,who\n2026-01-31,ann\n", key="who").keys == ["ann"]


def test_a_line_that_does_not_fit_has_its_place_in_any_split(read_log):
    lines = [COMBINED.format(n % 200, 1) for n in range(300)]
    lines[0], lines[250] = "logfile turned over", lines[250][:-3]
    result = read_log("\n".join(lines), key="remote_addr", split_bytes=2000)
    assert result.splits > 5
    assert (len(result.keys), result.lines) == (298, [1, 251])
    assert "does not fit the combined log format" in result.rejects[1].reason


def test_fields_that_change_in_mid_file(read_log):
    rows = "2026-01-31 09:00:00 192.0.2.9 x 9\n" * 3000
    swapped = "#Fields: date time sc-bytes cs(User-Agent) c-ip\n2026-01-31 09:00:00 3 x 192.0.2.3\n"
    content = IIS + rows + swapped + "#Fields: date time\n2026-01-31 09:00:00\n" + CLOUDFRONT + "cut\n"
    result = read_log(content, **W3C_NAMES, split_bytes=1000)
    assert result.pairs[3002:] == [("192.0.2.3", 3), ("192.0.2.1", 1), ("192.0.2.2", 2)]
    assert result.lines == [3010, 3015]
    assert "'c-ip' is missing: the fields are 'date', 'time'" in result.rejects[0].reason


def test_joined_zeek_files_each_have_their_own_directives(read_log):
    other = "#separator |\n#unset_field|NA\n#empty_field|E\n#fields|note|x\n-|1\nNA|1\nE|1\n\\x7c\\\\|1\n"
    result = read_log(ZEEK + other + ZEEK.replace('"a', "-"), key="note")
    assert (result.keys, result.lines) == (['"a', 'b"', "-", "", "|\\", 'b"'], [16, 26])


@pytest.mark.parametrize("settings", [{}, {"log_format": "$time $stream $tag $log"}])
def test_partial_lines_are_joined_in_each_stream(read_log, settings):
    out, err = CRI, CRI.replace("out", "err")
    lines = [out + 'P {"ip": "a ', err + "P {", *[err + "P " + " " * 16_000] * 300, err + 'F "ip": "e"}']
    lines += [out + 'F b"}', "cut", out + 'F {"ip": "c\rd"}', err + "P {", err + "P  "]
    result = read_log("\n".join(lines), key="log.ip", split_bytes=1 << 20, **settings)
    assert (result.keys, result.lines) == (["e", "a b", "c d"], [305, 307])
    assert "ends before its last part" in result.rejects[-1].reason


def test_a_value_that_may_go_on_is_read_only_as_advised(read_log):
    for content, settings, key in (
        ("n=1 who=Ann Lee\n", {"log_format": "n=$n who=$who"}, "Ann Lee"),
        ("who=ann, n=1\n", {"log_format": "who=$who, n=$n"}, "ann"),
        ("who=ann DF n=1\n", {"format": "logfmt"}, "ann"),
    ):
        with pytest.raises(ArgumentError, match=r"'who' may not end .* logfmt, .* `log_format`"):
            read_log(content, key="who")
        assert read_log(content, key="who", **settings).keys == [key]


def test_lists_of_addresses_are_pointed_out_once_with_advice_that_works(tmp_path, caplog):
    for name in "ab":
        (tmp_path / name).write_text(two(COMBINED).replace(".2 ", f".1, ::{name} ", 1))
    assert len(set(read(tmp_path, key="remote_addr").keys)) == 3
    (warning,) = warnings(caplog)
    assert read(tmp_path, key="first_address", let=advised_let(warning)).keys == ["192.0.2.1"] * 4
    assert warnings(caplog) == [warning]


def test_clocks_move_the_day_on_until_a_directive_sets_it(read_log):
    header = "#Date: {}\n#Fields: time c-ip\n"
    clocks = ["23:59:00", "00:00:00", "23:59:30", "00:01:00", "18:00:00", "08:00:00", "07:00:00"]
    rows = "".join(f"{clock} a\n" for clock in clocks)
    content = (header.format("2026-01-31 00:00:00") + rows) * 2
    content += header.format("30-Jan-2026 23:59:58") + "00:00:00 a\n" + header.format("soon") + "09:00:00 a\n"
    result = read_log(content, key="c-ip", time="time")
    minutes = [(time - NINE) / 60e6 + 540 for time in result.times]
    assert (minutes, result.lines) == ([1439, 1440, 1439.5, 1441, 2520, 3360, 3300] * 2 + [0], [24])


def advised_let(message):
    return shlex.split(re.search(r'`let` ("(?:\\.|[^"\\])*")', message)[1])[0]


@pytest.mark.parametrize(
    ("text", "given", "blank"),
    [
        ("Jan 31 09:00:00", None, "2026"),
        ("Jan 31 09:00:00", "%b %d %H:%M:%S", "2026"),
        ("31/01 09:00", None, "2026"),
        ("0131 09:00:00.000000", None, "2026"),
        ("09:00:00", None, "2026-01-31"),
        ("9h00", "%Hh%M", "2026-01-31"),
    ],
)
def test_times_without_a_year_or_a_day_are_read_as_advised(read_log, text, given, blank):
    with pytest.raises(ArgumentError) as refusal:
        read_log(f"when,k\n{text},a\n", key="k", time="when", time_format=given)
    let = re.sub("YYYY(-MM-DD)?", blank, advised_let(str(refusal.value)))
    time_format = re.search("`time_format` to '(.*?)'", str(refusal.value))[1]
    result = read_log(f"when,k\n{text},a\n", key="k", let=let, time="dated", time_format=time_format)
    assert result.times == [NINE]


@pytest.mark.parametrize(
    ("text", "first", "day"),
    [("081109", "year", "2008-11-09"), ("081109", "day", "2009-11-08"), ("01022026", "month", "2026-01-02")],
)
def test_dates_with_a_leading_zero_are_read_as_advised(read_log, text, first, day):
    with pytest.raises(ArgumentError) as refusal:
        read_log(f"t,k\n{text},a\n", key="k", time="t")
    time_format = re.search(rf"(\S+) if the {first} comes first", str(refusal.value))[1]
    (time,) = read_log(f"t,k\n{text},a\n", key="k", time="t", time_format=time_format).times
    assert format_instant(time).startswith(day)
    assert read_log(f"t,k\n{text},a\n", key="k", time="t", time_unit="s").times == [int(text) * 10**6]


def test_short_dates_without_one_give_a_warning(read_log, caplog):
    read_log("t,k\n260131,a\n991231,a\n", key="k", time="t")
    assert "if they are dates, set `time_format` to %y%m%d" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    ("content", "key"), [("a\n", ()), ("k,n\na,1\n", "k"), ('{"k": "a"}\n', "k"), ('[{"k": "a"}]', "k")]
)
def test_a_hole_before_any_text(read_log, content, key, encoding):
    result = read_log(bytes(200_002) + content.encode(encoding), key=key)
    assert (result.keys, result.rejects) == (["a"], [])


def test_holes_wherever_a_block_ends(tmp_path):
    rng = random.Random(0)
    content = b"".join(rng.choices([b"a", b"\n", b"\0", b"\0\0\0"], k=600)) + b"\n\0"
    (path := tmp_path / "log").write_bytes(content)
    text = TextFile(File(str(path), "log", len(content), 0.0, None), "utf-8")
    for size in (1, 3, 7, 4096):
        found = re.sub(rb"(?m)^\0{4,}$", b"lost", b"".join(text.blocks(0, len(content), size)))
        assert found == re.sub(rb"(?m)^\0{4,}", b"", re.sub(rb"(?m)^\0{4,}$", b"lost", content))


def test_expressions_see_nulls_and_the_parts_of_the_request(read_log):
    result = read_log(
        two(COMBINED),
        key="who",
        let={"who": "coalesce(remote_user, uri)"},
        where="status = 200 AND body_bytes_sent > 1 AND time_local >= TIMESTAMPTZ '2026-01-31 09:00:00Z'",
    )
    assert result.keys == ["/p"]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (two(COMBINED), {"key": "remote_adr"}, "input.log: .* combined log .*did you mean 'remote_addr'"),
        (two(COMMON), {"key": "http_user_agent"}, "not in the common log format"),
        (ZEEK, {"key": "orig_h"}, "did you mean 'id.orig_h'"),
        (ZEEK, {"key": "addr"}, "no column 'addr'"),
        (IIS, {"key": "client"}, "it names 'date', 'time', 'c-ip'"),
        (ZEEK, {"format": "zeek"}, "name a field with `key`"),
        (
            two(COMBINED),
            {"key": "a", "log_format": "$a $status"},
            "line 1, the line does not fit the `log_format`",
        ),
        ("a b\n", {"key": "a", "format": "w3c"}, "give `columns`"),
        (two(COMBINED).replace("/p", "/é").encode("cp1252"), {"key": "uri"}, "give its `encoding`"),
    ],
)
def test_a_wrong_setting_is_named_before_reading(read_log, content, settings, message):
    with pytest.raises(ArgumentError, match=message):
        read_log(content, **settings)
