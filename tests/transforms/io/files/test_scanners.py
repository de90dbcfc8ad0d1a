"""The CSV and JSON scanners against Python's own parsers, wherever chunks and splits happen to end."""

import csv
import io
import json
import os
import random

import pytest

from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.files.csv import reader as csv_reader
from freqsketch.transforms.io.files.csv import rows as csv_rows
from freqsketch.transforms.io.files.csv.layout import find_layout
from freqsketch.transforms.io.files.json import documents
from freqsketch.transforms.io.files.json.documents import DocumentReader
from freqsketch.transforms.io.files.streams import File
from freqsketch.transforms.io.files.text import TextFile
from freqsketch.transforms.model.errors import SourceError
from tests.support.decoders import make_decoder
from tests.support.files import read

ROUNDS = int(os.environ.get("FREQSKETCH_FUZZ_ROUNDS", "60"))
HEADER = "a,b,c\n"
LAYOUT = find_layout(HEADER.encode(), ["a", "c"], None, "test")


def text_file(folder, content):
    path = folder / "input"
    path.write_bytes(content.encode())
    return TextFile(File(str(path), "input", path.stat().st_size, 0.0, None), "utf-8")


def scan(text, block_bytes):
    rows, faults = [], []
    for piece in csv_rows.read_rows(text.chunks(0, text.file.size, block_bytes), LAYOUT, 1):
        cells = [[(cell or b"").decode() for cell in column.to_pylist()] for column in piece.batch.columns]
        rows += zip(piece.lines.tolist(), *cells, strict=True)
        faults += [line for line, _ in piece.faults]
    return rows, faults


def plain_scan(content):
    """Where a line starts a strictly valid row of three cells take that row, else reject the line."""
    lines = io.StringIO(content, newline="").readlines()
    rows, faults, at = [], [], 0
    while at < len(lines):
        reader = csv.reader(lines[at:], strict=True)
        try:
            cells = next(reader)
        except csv.Error:
            cells = ["broken"]
        if len(cells) == 3 and any(cells):
            rows.append((at + 1, cells[0], cells[2]))
            at += reader.line_num
        else:
            faults += [at + 1] * any(cells)
            at += 1
    return rows, faults


def noise(rng, alphabet, longest):
    return "".join(rng.choices(alphabet, k=rng.randrange(longest)))


def damaged_csv(rng, count):
    out = io.StringIO()
    for _ in range(count):
        if rng.random() < 0.15:
            out.write(noise(rng, 'xy,,""\n\r', 9))
        else:
            writer = csv.writer(out, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
            writer.writerow([noise(rng, 'xyzé,"\n\r', 5) for _ in range(3)])
    return out.getvalue()


def test_rows_and_faults_equal_the_csv_modules(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_rows, "PIECE_ROWS", 5)
    monkeypatch.setattr(csv_rows, "_MAX_FAULTS", 2)
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        content = damaged_csv(rng, 30) if seed % 3 else noise(rng, 'x,,""\n\r', 200)
        assert scan(text_file(tmp_path, content), rng.choice([3, 7, 64, 9999])) == plain_scan(content), seed


def test_splitting_changes_nothing_even_among_stray_quotes(tmp_path, monkeypatch):
    for module in (csv_rows, csv_reader):
        monkeypatch.setattr(module, "MAX_MULTILINE_BYTES", 60)
    path = tmp_path / "events.csv"
    for seed in range(ROUNDS // 10):
        rng = random.Random(seed)
        path.write_text(HEADER + "k,k,k\n" * 400 + damaged_csv(rng, 300), encoding="utf-8", newline="")
        whole, split = read(path, key="a"), read(path, key="a", split_bytes=rng.randrange(80, 300))
        assert split.splits > 10
        assert whole.rejects
        assert (split.keys, split.rejects) == (whole.keys, whole.rejects), seed


def test_a_quoted_cell_that_holds_rows_is_never_split(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text(HEADER + ('k,"' + "x,y,z\n" * 50 + '",1\n') * 40)
    result = read(path, key="a", split_bytes=500)
    assert result.splits > 10
    assert (result.keys, result.rejects) == (["k"] * 40, [])


def read_documents(text, block_bytes):
    fields = Fields(("k",))
    blocks = text.blocks(0, text.file.size, block_bytes)
    return list(DocumentReader(text.file, fields, text)._decode(blocks, make_decoder(fields)))


def random_records(rng):
    def nested(depth):
        if depth and rng.random() < 0.6:
            items = [nested(depth - 1) for _ in range(rng.randrange(3))]
            return rng.choice([items, {str(at): item for at, item in enumerate(items)}])
        return rng.choice([None, 1.5, noise(rng, '{}[]",\\\né', 6)])

    return [{"x": nested(3), "k": "k" + noise(rng, '{}[]",\\é', 6)} for _ in range(rng.randrange(1, 12))]


def test_documents_equal_the_json_modules(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "PIECE_ROWS", 3)
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        records, indent = random_records(rng), rng.choice([None, 2])
        parts = [records] if seed % 2 else records
        content = "\n".join(json.dumps(part, indent=indent, ensure_ascii=False) for part in parts)
        text = text_file(tmp_path, content.replace("\n", rng.choice(["\n", "\r\n", "\r"])))
        pieces = read_documents(text, rng.choice([3, 10, 9999]))
        assert [key for piece in pieces for key in piece.events.keys.texts()] == [r["k"] for r in records]
        if indent:
            opening = "  {" if seed % 2 else "{"
            lines = [at for at, line in enumerate(content.split("\n"), 1) if line == opening]
            assert [line for piece in pieces for line in piece.events.positions.tolist()] == lines, seed


def test_an_array_cut_anywhere_is_refused(tmp_path):
    for seed in range(ROUNDS // 30):
        content = json.dumps(random_records(random.Random(seed))[:3])
        for length in range(1, len(content)):
            with pytest.raises(SourceError, match="cut short"):
                read_documents(text_file(tmp_path, content[:length]), 16)


def test_noise_is_read_alike_in_blocks_of_any_size(tmp_path):
    def outcome(text, block_bytes):
        try:
            return [reject for piece in read_documents(text, block_bytes) for reject in piece.rejects]
        except SourceError as error:
            return str(error)

    for seed in range(ROUNDS):
        text = text_file(tmp_path, noise(random.Random(seed), '{}[]]}",\\ 1\n\r', 30))
        assert outcome(text, 3) == outcome(text, 9999), seed
