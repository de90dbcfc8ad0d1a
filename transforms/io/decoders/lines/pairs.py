"""Lines of key=value pairs, which are known as logfmt."""

import re
from functools import partial
from itertools import islice

import numpy as np

from .....sketches.arrays import Bytes, Ints
from ....model.rejects import Reason
from ..paths import MAX_NAMES, Hint, hint
from ..scanner import Found, Wanted
from .cells import Spelling, as_array, put_lines, trimmed
from .kernels import find_pairs

WORD = re.compile(rb'"(?:[^"\\]|\\.)*+"|(?P<key>[^\s=]+)=(?P<value>"(?:[^"\\]|\\.)*+"|\S*)|\S+')
"""A quoted phrase, a pair or a plain word. It serves advice and guesses; the kernel finds the fields."""

_BROKEN = Reason("a value's quote is not closed, or the value goes on after it")


class PairScanner:
    """A scanner of logfmt. Only quoted values have escapes, and an empty value is null."""

    def __init__(self, wanted: Wanted) -> None:
        self._paths = wanted.paths
        names = [(path or "").encode(errors="surrogatepass") for path in self._paths]
        self._names = as_array(b"".join(names)), np.cumsum([0, *map(len, names)])

    def scan(self, starts: Ints, ends: Ints, found: Found) -> None:
        starts, ends = trimmed(found.data, starts, ends)
        cells, broken = np.zeros_like(found.cells), np.zeros(len(starts), np.bool_)
        cells[:, 1], cells[:, 2] = starts, ends  # which a missing cell keeps
        find_pairs(found.data, starts, ends, *self._names, cells, broken)
        found.failures.add(broken, _BROKEN)
        for field, (path, own) in enumerate(zip(self._paths, cells, strict=True)):
            if path is None:
                put_lines(own, starts, ends)
            else:
                Spelling().read(own, found, field)
                found.columns[field].absence = partial(_absence, path, found.data)
            np.copyto(found.cells[field], own, where=starts >= 0)


def _absence(path: str, data: Bytes, start: int, end: int) -> Hint:
    words = islice(WORD.finditer(data[start:end].tobytes()), MAX_NAMES)
    keys = (word["key"][:60].decode(errors="replace") for word in words if word["key"])
    return hint(path, tuple(dict.fromkeys(keys)), may_enter=False)
