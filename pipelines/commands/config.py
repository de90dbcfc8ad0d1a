"""`--config FILE.toml`: settings from a file, which flags override."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from ...sketches.errors import ArgumentError, suggest
from ...transforms.model.views import check_view

_VIEWS = "freqsketch.views"
_OF_EVENTS = ("by", "where", "slide")
"""At the top level these are about events, and not about stored sketches."""
_OF_A_VIEW_OR_UNSET = (
    "key",
    "value",
    "by",
    "where",
    "let",
    "hash-keys",
    "size",
    "error",
    "advice",
    "every",
    "estimates",
    "sketches",
    "rejects",
)
_OF_A_VIEW = (*_OF_A_VIEW_OR_UNSET, "stat", "sketch", "seed", "max-groups", "max-open-windows")


def views_given() -> dict[str, dict[str, Any]]:
    """Each `[run.views.NAME]`, with its own settings as the values of `run`'s parameters."""
    views: dict[str, dict[str, Any]] = click.get_current_context().meta.get(_VIEWS, {})
    return views


def _load(context: click.Context, _: click.Parameter, path: str | None) -> None:
    """A top-level setting serves every command that has it; one in `[run]` and the like serves that one."""
    if path is None:
        return
    try:
        settings = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ArgumentError(f"cannot read the `config` file {path}: {error.strerror}") from None
    except ValueError as error:
        raise ArgumentError(f"{path} is not TOML: {error}") from None
    group = context.find_root().command
    assert isinstance(group, click.Group)
    known = {name: _parameters(command) for name, command in group.commands.items()}
    shared = {name: value for name, value in settings.items() if not isinstance(value, dict)}
    _check(
        shared,
        {name for parameters in known.values() for name in parameters},
        f"{path} has the unknown setting",
    )
    sections = {name: value for name, value in settings.items() if name not in shared}
    _check(sections, set(known), f"{path} has the unknown section")
    views = sections.get("run", {}).pop("views", {})
    if not isinstance(views, dict) or not all(isinstance(view, dict) for view in views.values()):
        raise ArgumentError(f"in {path}, each view must be a section, as [run.views.NAME]")
    if context.command.name == "run":
        context.meta[_VIEWS] = {
            check_view(name): _view(view, known["run"], context, f"[run.views.{name}] of {path}")
            for name, view in views.items()
        }
    for name, section in sections.items():
        _check(section, set(known[name]), f"{path} has, in [{name}], the unknown setting")
    if context.command.name == "compare":
        shared.pop("stat", None)  # its statistics are of two sides, and share no name with the others
    if context.command.name in ("query", "compare", "report"):
        shared = {name: value for name, value in shared.items() if name not in _OF_EVENTS}
    ours = known[str(context.command.name)]
    context.default_map = {
        str(ours[name].name): _as_typed(value, ours[name], f"{name} in {path}")
        for name, value in {**shared, **sections.get(str(context.command.name), {})}.items()
        if name in ours
    }


def _view(
    section: Mapping[str, Any], known: Mapping[str, click.Parameter], context: click.Context, place: str
) -> dict[str, Any]:
    _check(section, set(known), f"{place} has the unknown setting")
    own: dict[str, Any] = {}
    for name, value in section.items():
        if name not in _OF_A_VIEW:
            raise ArgumentError(f"{name} is the same for all views: move it from {place} to [run]")
        parameter = known[name]
        if value in ("", []):
            if name not in _OF_A_VIEW_OR_UNSET:
                raise ArgumentError(f"{name} in {place} must not be empty")
            own[str(parameter.name)] = () if parameter.multiple else None
            continue
        try:
            typed = _as_typed(value, parameter, f"{name} in {place}")
            own[str(parameter.name)] = parameter.type_cast_value(context, typed)
        except click.BadParameter as error:
            raise ArgumentError(f"{name} in {place} is wrong: {error.message}") from None
    return own


def _parameters(command: click.Command) -> dict[str, click.Parameter]:
    """By their names in a file: a flag without its dashes, and `sources` for the arguments."""
    return {
        "sources" if isinstance(parameter, click.Argument) else parameter.opts[-1].lstrip("-"): parameter
        for parameter in command.params
        if parameter.name != "config"
    }


def _check(given: Mapping[str, Any], known: set[str], complaint: str) -> None:
    for name in given:
        if name not in known:
            raise ArgumentError(f"{complaint} {name!r}{suggest(name, sorted(known))}")


def _as_typed(value: Any, parameter: click.Parameter, place: str) -> Any:
    """The value as it would be typed, so that a file and a flag are read by the same rules."""
    values = value if isinstance(value, list) else [value]
    if any(isinstance(one, list | dict) for one in values):
        raise ArgumentError(f"{place} must be text, a number, or a list of them")
    if parameter.multiple or parameter.nargs == -1:
        return [str(one) for one in values]
    if isinstance(value, list) and not (isinstance(parameter, click.Argument) and len(value) == 1):
        raise ArgumentError(f"{place} takes one value, not a list")
    return str(values[0])


config_option = click.option(
    "--config",
    metavar="FILE.toml",
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="Take settings from this file; flags override it.",
)
