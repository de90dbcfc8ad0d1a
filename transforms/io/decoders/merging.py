"""Put cells from several scans, whose spans lie in different buffers, into one column."""

import numpy as np

from ....sketches.arrays import Bools, Bytes, Ints
from . import tags
from .columns import Column, frozen


def extend(column: Column, more: Bytes) -> int:
    """Add to the buffer that the column's spans lie in. Gives the place of the new bytes."""
    place, column.data = len(column.data), frozen(np.concatenate([column.data, more]))
    return place


def overlay(column: Column, rows: Ints, new: Column, places: Ints) -> None:
    """Replace these rows of `column` by the cells at `places` in `new`."""
    cells = new.cells.take(places, axis=1)
    column.cells[0, rows] = tags.MISSING
    if new.data is not column.data and _spans(cells).any():
        if _spans(column.cells).any():
            cells[1:] += extend(column, new.data) * _spans(cells)
        else:
            column.data = new.data
    if np.array_equal(new.symbols[: len(column.symbols)], column.symbols):  # Avro's scanners share one table
        column.symbols = new.symbols
    elif not np.array_equal(column.symbols[: len(new.symbols)], new.symbols):
        cells[1:] += len(column.symbols) * (cells[0] == tags.SYMBOL)
        column.symbols = frozen(np.concatenate([column.symbols, new.symbols]))
    column.objects = {row: item for row, item in column.objects.items() if column.cells[0, row]}
    for old, replacement in zip(column.cells, cells, strict=True):
        old[rows] = replacement
    held = np.flatnonzero(cells[0] == tags.PYTHON)
    column.objects.update(zip(rows[held].tolist(), map(new.objects.get, places[held].tolist()), strict=True))


def _spans(cells: Ints) -> Bools:
    kinds = cells[0] & tags.TYPE_MASK
    spans: Bools = (kinds >= tags.TEXT) & (kinds <= tags.DECIMAL) & (kinds != tags.SYMBOL)
    return spans
