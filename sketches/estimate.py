"""An answer, with its 95% interval."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """An answer with its 95% interval.

    `lower <= value <= upper`. An `exact` answer has zero width; one too large for a float is infinite.
    """

    value: float
    lower: float
    upper: float
    exact: bool

    @classmethod
    def known(cls, value: float) -> "Estimate":
        return cls(value, value, value, True)

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        """A format such as `,.1f` applies to the value."""
        return format(self.value, specification) if specification else str(self)

    def __str__(self) -> str:
        if self.exact:
            return f"{_readable(self.value)} (exact)"
        return f"{_readable(self.value)} ({_readable(self.lower)} to {_readable(self.upper)})"


def _readable(number: float) -> str:
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e15 else f"{number:.4g}"
