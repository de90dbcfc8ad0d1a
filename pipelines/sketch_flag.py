"""Turns the text of `--sketch`, such as `lp:p=1.5,replacement`, into a maker of empty sketches."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from ..sketches.advice.sketch import AdviceSketch, draws_for
from ..sketches.errors import ArgumentError, suggest
from ..sketches.registry import sketch_class
from ..sketches.sketch import MAX_SIZE, Sketch, whole_number
from ..sketches.statistics import (
    Distinct,
    Moment,
    Statistic,
    StatisticLike,
    Total,
    as_statistic,
)

_OPTIONS: dict[str, dict[str, type]] = {
    "universal": {},
    "advice": {"heavy": int, "weighted": int, "uniform": int, "stat": str, "priority": bool},
    "ppswor": {},
    "priority": {},
    "lp": {"p": float, "replacement": bool},
    "concave": {"cap": float, "log": bool, "root": float},
}
_MULTI_OBJECTIVE_OVERHEAD = 16  # it grows with the logarithm of the number of keys; this suits millions
_PARTS = ("heavy", "weighted", "uniform")


def sketch_factory(
    text: str = "universal",
    *,
    size: int | None = None,
    error: float | None = None,
    seed: int = 0,
    advice: str | None = None,
    statistics: Iterable[StatisticLike] = (),
    kafka_config: str | None = None,
) -> Callable[[], Sketch]:
    """A function that gives empty sketches, and can be pickled. Every wrong setting is refused now.

    >>> sketch_factory("lp:p=1.5,replacement", size=100)().method
    'lp:p=1.5,replacement'
    """
    kind, options = _parse(text)
    if size is not None and error is not None:
        raise ArgumentError("give `size` or `error`, not both")
    if kind == "advice":
        options = _advice_arguments(options, size, error, advice, statistics, kafka_config)
    elif advice is not None:
        raise ArgumentError(f"`advice` is only used when `sketch` is advice, and it is {kind}")
    elif size is not None:
        options["size"] = size
    elif error is not None and kind == "universal":
        options["error"] = error
    elif error is not None:
        options["size"] = _overhead(kind, options) * draws_for(error) + 1
        if options["size"] > MAX_SIZE:
            raise ArgumentError(
                f"an `error` of {error:g} needs {options['size']:,} keys; the most is {MAX_SIZE:,}"
            )
    make: Callable[..., Sketch] = sketch_class(kind)
    factory = partial(make, seed=seed, **options)
    factory()
    return factory


def _overhead(kind: str, options: Mapping[str, Any]) -> int:
    """How many keys a sketch needs for each one of an ideal sample by a statistic that it serves."""
    if kind == "concave" and not options:
        return _MULTI_OBJECTIVE_OVERHEAD
    return 2 if "cap" in options or "log" in options else 1


def _parse(text: str) -> tuple[str, dict[str, Any]]:
    kind, _, rest = (part.strip() for part in text.partition(":"))
    if kind not in _OPTIONS:
        hint = suggest(kind, _OPTIONS) or f"; there are {', '.join(_OPTIONS)}"
        raise ArgumentError(f"unknown `sketch` {kind!r}{hint}")
    known, options = _OPTIONS[kind], {}
    for word in rest.split(",") if rest else ():
        name, equals, value = (part.strip() for part in word.partition("="))
        if name not in known:
            hint = suggest(name, known) or (f"; it has {', '.join(known)}" if known else "; it has none")
            raise ArgumentError(f"the `sketch` {kind} has no option {name!r}{hint}")
        if name in options:
            raise ArgumentError(f"the `sketch` option {name} is given twice")
        options[name] = _option_value(kind, name, value if equals else None)
    return kind, options


def _option_value(kind: str, name: str, value: str | None) -> Any:
    wanted = _OPTIONS[kind][name]
    if wanted is bool:
        if value is not None:
            raise ArgumentError(
                f"the `sketch` option {name} takes no value: write {kind}:{name}, or leave it out"
            )
        return True
    try:
        if value:
            return wanted(value)
    except ValueError:
        pass
    what = {int: "a whole number", float: "a number", str: "a statistic"}[wanted]
    raise ArgumentError(f"the `sketch` option {name} needs {what} after '=', not {value or ''!r}")


def _advice_arguments(
    options: Mapping[str, Any],
    size: int | None,
    error: float | None,
    advice: str | None,
    statistics: Iterable[StatisticLike],
    kafka_config: str | None,
) -> dict[str, Any]:
    from .advice import load_advice  # it brings in the file readers, which no other kind needs

    if advice is None:
        raise ArgumentError(
            "the `sketch` advice needs `advice`: a table of key and frequency, an earlier period's stored "
            "sketches, or module:function"
        )
    parts = {name: options[name] for name in _PARTS if name in options}
    if error is not None:
        # The theorem's sizes, for advice that predicts each key's share to within a factor of 2.
        sampled = 2 * draws_for(error) + 2
        parts = {"heavy": sampled // 2, "weighted": sampled, "uniform": sampled, **parts}
    elif size is not None:
        parts = _shared_out(whole_number("size", size, 8, MAX_SIZE), parts)
    statistic = as_statistic(options["stat"]) if "stat" in options else _sampled_by(statistics)
    arguments = {"statistic": statistic, "priority": "priority" in options, **parts}
    AdviceSketch({}, **arguments)  # a wrong option should not wait for a large table to load
    return {"advice": load_advice(advice, kafka_config), **arguments}


def _shared_out(size: int, given: Mapping[str, int]) -> dict[str, int]:
    """The parts that are not given share the rest of `size`; the weighted one counts double."""
    shares = {name: 2 if name == "weighted" else 1 for name in _PARTS if name not in given}
    room = size - sum(given.values())
    if room < 2 * sum(shares.values()) or (room and not shares):
        listed = ", ".join(f"{name}={count}" for name, count in given.items())
        raise ArgumentError(
            f"`size` {size:,} is the sum of heavy, weighted and uniform; it does not fit {listed}"
        )
    parts = dict(given)
    while shares:
        whole = sum(shares.values())
        name, share = shares.popitem()
        parts[name] = room * share // whole
        room -= parts[name]
    return parts


def _sampled_by(statistics: Iterable[StatisticLike]) -> Statistic:
    """The first statistic that advice can help with: the total is exact anyway, and distinct needs none."""
    asked = map(as_statistic, statistics)
    return next((f for f in asked if f.is_sum and not isinstance(f, Total | Distinct)), Moment(2))
