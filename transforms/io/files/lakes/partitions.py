"""Folders named as in dt=2026-01-31, as fields of the records in the files below them."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import unquote

import pyarrow as pa

from .....sketches.errors import ArgumentError
from ....model.rejects import why
from ...decoders.fields import Constant, Fields
from ...decoders.names import matching_columns
from ...decoders.paths import MISSING
from ...decoders.rules.doubts import DOUBTS
from ...filesystem import is_local
from ..reader import Reader

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "")
_OF_MESSAGES = re.compile(r"@topic|@header\..+")

Opener = Callable[[Fields], Reader | None]
"""Gives one file's reader for some fields."""


def folder_values(folder: str, named: str) -> dict[str, pa.Scalar]:
    """The partitions in a folder's real path, and in the path that `named` it. Inner ones hide outer ones."""
    paths = (folder, os.path.abspath(named)) if named and is_local(named) else (folder,)  # noqa: PTH100
    pairs = (part.partition("=") for path in paths for part in path.replace(os.sep, "/").split("/"))
    return {
        unquote(name): pa.scalar(None if text in _NULLS else unquote(text), pa.string())
        for name, sign, text in pairs
        if name and sign
    }


def with_partitions(fields: Fields, values: dict[str, pa.Scalar], opener: Opener) -> Fields:
    """The fields with a constant for each that only the file's folders have."""
    names, constants = list(values), []
    for path in fields.used_paths:
        if found := matching_columns(path, names):
            has = _has_field(path, fields, opener)
            if not has:
                constants.append(Constant(path, values[names[found[-1]]], sought=has is not None))
        elif _OF_MESSAGES.fullmatch(path) and not _has_field(path, fields, opener):
            what = "topic" if path == "@topic" else "header"
            raise ArgumentError(f"{path!r} is a Kafka message's {what}, and files have none; name a field")
    return replace(fields, constants=tuple(constants)) if constants else fields


def _has_field(path: str, fields: Fields, opener: Opener) -> bool | None:
    """Whether some of the first records have the field; None if the file's header or schema rules it out."""
    alone = Fields((path,), records=fields.records, log_format=fields.log_format, columns=fields.columns)
    try:
        reader = opener(alone)
        sample = replace(reader, warned=DOUBTS).sample()[0] if reader else []
    except ArgumentError:
        return None
    subject = alone.describe(path)
    reasons = (why(reject) for decoded in sample for reject in decoded.rejects)
    return any(len(decoded.events) for decoded in sample) or any(
        reason.field == subject and reason.cause != MISSING for reason in reasons
    )
