"""A sketch or a sample as a notebook shows it."""

from html import escape
from typing import Any

_STATISTICS = ("distinct", "total", "quantile:0.5", "quantile:0.99", "gini")
_TOP_KEYS, _MOST_CHARACTERS = 5, 80


def summary_html(title: str, sample: Any) -> str:
    """A few statistics of a `Sample`, and its heaviest keys, which stay text."""
    rows = [(name, sample.estimate(name)) for name in _STATISTICS]
    rows += [
        (f"key {ascii(key) if not key.isprintable() else key}", one) for key, one in sample.top(_TOP_KEYS)
    ]
    cells = "".join(
        f'<tr><th style="text-align:left">{escape(name[:_MOST_CHARACTERS])}</th><td>{estimate}</td></tr>'
        for name, estimate in rows
    )
    # A notebook would typeset what stands between two dollar signs.
    start = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{start}<caption>{escape(title.strip('<>'))}</caption>{cells}</table>"
