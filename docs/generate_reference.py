"""Writes reference/api.md, from the signatures and docstrings of the exported names."""

import ast
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

PACKAGES = ("freqsketch.sketches", "freqsketch.transforms")
INTRODUCTION = """\
# Reference

<!-- `make reference` writes this page from the docstrings. Change them, and not this. -->

Every exported name. [The library](library.md) and [Beam transforms](beam.md) show them in use."""
WIDTH = 110


def page() -> str:
    parts = [INTRODUCTION]
    for package in map(importlib.import_module, PACKAGES):
        exported = {name: getattr(package, name) for name in sorted(package.__all__)}
        parts += [f"## `{package.__name__}`", ", ".join(map(_link, exported))]
        for name, thing in exported.items():
            parts += [f"### `{name}`", *_entry(name, thing, list(exported.values()))]
    return "\n\n".join(filter(None, parts)) + "\n"


def _entry(name: str, thing: Any, exported: list[Any]) -> Iterator[str]:
    if not inspect.isclass(thing):
        yield _signature(name, thing)
        yield from _markdown(thing.__doc__)
        return
    inner = {key: one for key, one in vars(thing).items() if inspect.isclass(one) and key[0] != "_"}
    if not (inner or issubclass(thing, Exception) or inspect.isabstract(thing)):
        yield _signature(name, thing)
    yield from _markdown(thing.__doc__)
    base = next((base for base in thing.__mro__[1:] if base in exported), None)
    if base:
        yield f"It is a subclass of {_link(base.__name__)}."
    if members := "\n".join(_members(thing, base)):
        yield from ("Members:", members)
    for key, one in inner.items():
        yield f"#### `{name}.{key}`"
        yield from _entry(f"{name}.{key}", one, exported)


def _members(owner: type, base: type | None) -> Iterator[str]:
    """Leaves out what `base` has told already, and the hooks that only Beam calls."""
    ours = [one for one in owner.__mro__ if one.__module__.startswith("freqsketch.")]
    told = [one for one in owner.__mro__ if one.__module__.startswith("apache_beam.") or one is base]
    seen = {name for one in told for name in (*dir(one), *getattr(one, "__annotations__", ()))}
    for one in ours:
        body = _definition(one).body
        for node, following in zip_longest(body, body[1:]):
            if isinstance(node, ast.FunctionDef):
                name, text = node.name, ast.get_docstring(node)
                head = (
                    name if _is_property(node) else f"{name}({', '.join(_parameters(node))}){_result(node)}"
                )
            elif isinstance(node, ast.AnnAssign):
                name, annotation = ast.unparse(node.target), ast.unparse(node.annotation)
                head = f"{name}: {re.sub(r'^ClassVar.(.*).$', lambda inner: inner[1], annotation)}"
                text = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else None
            else:
                continue
            if not name.startswith("_") and name not in seen:
                seen.add(name)
                described = textwrap.indent("\n\n".join(_markdown(text)), "  ").lstrip()
                yield f"- `{head}`{': ' if described else ''}{described}"


def _signature(name: str, thing: Any) -> str:
    function = thing.__init__ if inspect.isclass(thing) else thing
    if getattr(function, "__module__", "").startswith("apache_beam."):  # It takes nothing of its own.
        parameters, result = [], ""
    elif inspect.isfunction(function) and function.__code__.co_filename.endswith(".py"):
        node = _definition(function)
        parameters, result = _parameters(node), "" if inspect.isclass(thing) else _result(node)
    else:  # A dataclass or a named tuple, whose fields are listed with their types.
        fields = [one for one in inspect.signature(thing).parameters.values() if one.name[0] != "_"]
        parameters, result = [str(field.replace(annotation=field.empty)) for field in fields], ""
    line = f"{name}({', '.join(parameters)}){result}"
    if len(line) > WIDTH:
        line = f"{name}(\n" + "".join(f"    {parameter},\n" for parameter in parameters) + f"){result}"
    return f"```py\n{line}\n```"


def _definition(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _is_property(node: ast.FunctionDef) -> bool:
    return any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list)


def _parameters(node: ast.FunctionDef) -> list[str]:
    """As the source spells them, since type aliases are expanded once they are evaluated."""
    pieces = [""]
    for piece in ast.unparse(node.args).split(", "):
        inside = sum(map(pieces[-1].count, "([{")) > sum(map(pieces[-1].count, ")]}"))
        pieces += [f"{pieces.pop()}, {piece}" if inside else piece]
    return [re.sub(r"^(\w+: [^=]*)=", r"\1 = ", one) for one in pieces if one not in ("", "self", "cls")]


def _result(node: ast.FunctionDef) -> str:
    return f" -> {ast.unparse(node.returns)}" if node.returns else ""


def _markdown(docstring: str | None) -> Iterator[str]:
    """Examples become blocks of code, and a section such as `Args:` becomes a list."""
    for paragraph in filter(None, inspect.cleandoc(docstring or "").split("\n\n")):
        title, _, rest = paragraph.partition("\n")
        if paragraph.startswith((">>>", "    ")):
            yield f"```py\n{textwrap.dedent(paragraph)}\n```"
        elif re.fullmatch(r"\w+:", title) and rest.startswith(" "):
            yield "Arguments:" if title == "Args:" else title
            entries = re.split(r"\n(?=\S)", textwrap.dedent(rest))
            lines = (re.sub(r"^([\w, *]+):", r"`\1`:", " ".join(entry.split())) for entry in entries)
            yield "\n".join(f"- {line}" for line in lines)
        else:
            yield paragraph


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"


if __name__ == "__main__":
    (Path(__file__).parent / "reference/api.md").write_text(page(), encoding="utf-8")
