"""The same records as a file of each format."""

import json

import fastavro
import pyarrow as pa
from pyarrow import csv, parquet

FORMATS = ("json", "avro", "csv", "parquet")
_AVRO = {
    pa.string(): "string",
    pa.binary(): "bytes",
    pa.int64(): "long",
    pa.float64(): "double",
    pa.float32(): "float",
    pa.bool_(): "boolean",
    pa.timestamp("us", "UTC"): {"type": "long", "logicalType": "timestamp-micros"},
    pa.timestamp("us"): {"type": "long", "logicalType": "local-timestamp-micros"},
    pa.date32(): {"type": "int", "logicalType": "date"},
    pa.decimal128(9, 2): {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
}


def write(folder, format, table):
    """In JSON, every other record leaves its nulls out."""
    path, rows = folder / f"records.{format}", table.to_pylist()
    if format == "json":
        rows = [{k: v for k, v in row.items() if v is not None or at % 2} for at, row in enumerate(rows)]
        path.write_text(
            "".join(json.dumps(row, default=lambda time: time.isoformat()) + "\n" for row in rows)
        )
    elif format == "avro":
        with path.open("wb") as file:
            fastavro.writer(file, _avro(pa.struct(table.schema), "Row"), rows)
    elif format == "csv":
        csv.write_csv(table.flatten(), path)
    else:
        parquet.write_table(table, path)
    return path


def _avro(kind, name):
    if pa.types.is_list(kind):
        return {"type": "array", "items": _avro(kind.value_type, name)}
    if not pa.types.is_struct(kind):
        return _AVRO[kind]
    fields = [{"name": field.name, "type": ["null", _avro(field.type, field.name)]} for field in kind]
    return {"type": "record", "name": name, "fields": fields}
