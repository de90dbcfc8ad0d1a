"""Reads a stored universal sketch by docs/how-it-works/universal-sketch.md, without the project's code."""

import collections
import io
import json
import struct
import zlib

import avro.io
import avro.schema
import xxhash

FIELDS = {
    "magic": {"type": "fixed", "name": "Magic", "size": 4},
    "version": "int",
    "kind": "string",
    "seed": "long",
    "size": "long",
    "events": "long",
    "total": "double",
    "body": "bytes",
    "checksum": {"type": "fixed", "name": "Crc32", "size": 4},
}
SCHEMA = {"type": "record", "name": "Sketch", "fields": [{"name": n, "type": t} for n, t in FIELDS.items()]}
HEAD = struct.Struct("<QIIQQH?")


def envelope(stored):
    assert stored[-4:] == zlib.crc32(stored[:-4]).to_bytes(4, "big")
    reader = avro.io.DatumReader(avro.schema.parse(json.dumps(SCHEMA)))
    return reader.read(avro.io.BinaryDecoder(io.BytesIO(stored)))


def split(body):
    """The head's fields, the floors' bytes and the inflated columns."""
    head = HEAD.unpack_from(body)
    end = HEAD.size + 8 * sum(4 ** (31 - level) > head[0] for level in range(32))
    return head, body[HEAD.size : end], zlib.decompressobj(-15).decompress(body[end:])


def rows(stored):
    """(key, frequency, weight, slack), in the stored order."""
    record = envelope(stored)
    (cut, n, s, _, _, base, whole), floors, columns = split(record["body"])
    floors = [*struct.unpack(f"<{len(floors) // 8}d", floors), 0]
    weights = [4**level for level in range(len(floors) - 1)] + [2**62 / cut]
    stream = io.BytesIO(columns)
    shared, lengths, tags, codes = ([varint(stream) for _ in range(count)] for count in (n, n, s, s))
    counts = [varint(stream) for _ in range(s)] if whole else struct.unpack(f"<{s}d", stream.read(8 * s))
    table, key, shapes = [], b"", zip(shared, lengths, strict=True)
    for tag, code, count in zip(tags, codes, counts, strict=True):
        if tag % 2 == 0:
            common, length = next(shapes)
            key = key[:common] + stream.read(length - common)
            rank = xxhash.xxh64_intdigest(key, record["seed"]) >> 2
            depth = len(floors) - 1 if rank < cut else max(d for d in range(32) if rank < 4 ** (31 - d))
        level = depth - tag // 2
        if tag % 2:
            table[-1][2] -= weights[level]
            count += table[-1][1] if whole else 0
        slack = struct.unpack("<d", struct.pack("<Q", (base + code) << 48))[0] if code else 0
        table.append([key, count, weights[level], min(slack, floors[level])])
    return [tuple(row) for row in table]


def calibrated_weights(stored):
    """A weight for each of `rows`, under which the frequencies add up to the total."""
    table, total, by_key = rows(stored), envelope(stored)["total"], collections.Counter()
    for key, frequency, weight, _ in table:
        by_key[key] += weight * frequency
    pulls = [weight * (by_key[key] - frequency) for key, frequency, weight, _ in table]
    variance = sum(pull * row[1] for pull, row in zip(pulls, table, strict=True))
    factor = (total - by_key.total()) / variance if variance > 1e-20 * total**2 else 0
    return [row[2] + factor * pull for pull, row in zip(pulls, table, strict=True)]


def varint(stream):
    (byte,) = stream.read(1)
    return byte if byte < 128 else byte - 128 + 128 * varint(stream)
