"""Puts the report's data, its scripts and the plotting library into one page."""

import base64
import gzip
import hashlib
from importlib.resources import files
from string import Template
from typing import Any

import orjson

_SCRIPTS = ("text.js", "plots.js", "choices.js", "time.js", "keys.js", "changes.js", "page.js")


def packed(data: Any) -> str:
    """Compressed JSON in Base64, where no key can be taken for markup. An overflow becomes null."""
    return base64.b64encode(gzip.compress(orjson.dumps(data), 6, mtime=0)).decode()


def page(data: Any) -> bytes:
    """The page may run its own two scripts, and can neither run another nor reach the network."""
    library = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    policy = (
        f"default-src 'none'; script-src {_digest(library)} {_digest(script)}; "
        "style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'"
    )
    return (
        Template(_asset("page.html"))
        .substitute(
            policy=policy, style=_asset("page.css"), data=packed(data), library=library, script=script
        )
        .encode()
    )


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
