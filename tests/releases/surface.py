"""What the installed freqsketch offers to programs, as plain values.

As a program it prints them, for `record.py`.
"""

import importlib
import inspect
import json

PACKAGES = ("freqsketch.sketches", "freqsketch.transforms")


def surface():
    return {"names": dict(_names()), "commands": dict(_commands())}


def _names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            yield from _described(f"{package.__name__}.{name}", getattr(package, name))


def _described(path, thing):
    """Its parameters, and those of each member that our own classes give it."""
    yield path, _parameters(thing)
    for owner in reversed(thing.__mro__) if inspect.isclass(thing) else ():
        if owner.__module__.startswith("freqsketch."):
            for name in {*vars(owner), *vars(owner).get("__annotations__", ())}:
                if not name.startswith("_"):
                    yield from _described(f"{path}.{name}", getattr(thing, name, None))


def _parameters(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [one.name, one.kind.name, None if one.default is one.empty else _text(one.default)]
        for one in parameters
    ]


def _text(default):
    return getattr(default, "__name__", None) or repr(default)


def _commands():
    import click

    from freqsketch.pipelines.cli import freqsketch

    for name, command in freqsketch.commands.items():
        flags = {}
        for one in command.params:
            default = one.to_info_dict()["default"]
            takes = "nothing" if getattr(one, "is_flag", False) else one.nargs
            for spelling in one.opts if isinstance(one, click.Option) else ["ARGUMENTS"]:
                flags[spelling] = {
                    "takes": takes,
                    "repeats": one.multiple,
                    "required": one.required,
                    "default": None if default is None else str(default),
                }
        yield name, flags


if __name__ == "__main__":
    print(
        "{",
        ",\n".join(
            f'"{part}": {{\n'
            + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(found.items()))
            + "\n}"
            for part, found in surface().items()
        ),
        "}",
        sep="\n",
    )
