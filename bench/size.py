"""How much work a run does."""

from enum import Enum, auto


class Size(Enum):
    TINY = auto()  # For the tests: small graphs, and figures that mean nothing.
    QUICK = auto()  # The real graphs, with fewer requests and rounds.
    FULL = auto()

    def pick[T](self, *, tiny: T, quick: T, full: T) -> T:
        return {Size.TINY: tiny, Size.QUICK: quick, Size.FULL: full}[self]
