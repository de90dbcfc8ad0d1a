"""From the records of messages back to the messages' positions."""

from dataclasses import replace

import numpy as np

from ....sketches.arrays import Ints
from ...model.events import Decoded
from ...model.rejects import amended, why
from .lines.delimited import NO_RECORD


def placed(decoded: Decoded, of_rows: Ints, positions: Ints, holder: str) -> Decoded:
    """Turn rows into the positions of their messages, which a reason calls `holder`."""
    return decoded.in_each_view(lambda view: _placed(view, of_rows, positions, holder))


def _placed(decoded: Decoded, of_rows: Ints, positions: Ints, holder: str) -> Decoded:
    """A header is no reject in a message that has records."""
    rejects = decoded.rejects
    if rejects:
        counts = np.bincount(of_rows)
        firsts = counts.cumsum() - counts
        headers = np.bincount(
            of_rows[[r.position for r in rejects if why(r) == NO_RECORD]], None, len(counts)
        )
        rejects = [
            amended(r, place=f"record {r.position - firsts[own] + 1:,} of the {holder}")
            if counts[own] > 1
            else r
            for r, own in zip(rejects, of_rows[[r.position for r in rejects]].tolist(), strict=True)
            if why(r) != NO_RECORD or (headers[own] == counts[own] and r.position == firsts[own])
        ]
    return replace(decoded, rejects=rejects).placed(positions)
