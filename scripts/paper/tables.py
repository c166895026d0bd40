"""Which cells each of the paper's tables and figures holds."""

from __future__ import annotations

from typing import NamedTuple

from paper.experiments import SIZES, VARIANTS, Cell

_GRID = ("ENA", "KKA", "VIA", "auto")
_SMOOTH = ("SPA", "KKA", "VIA", "auto")
_SHRUNK = (*_SMOOTH, "prior")


class Block(NamedTuple):
    """Part of a table: a row for each method, and a column for each n or each p."""

    table: int
    case: str
    measure: str
    methods: tuple[str, ...]
    n: tuple[int, ...]
    p: tuple[int, ...]
    drawn: bool = False

    def row(self, method: str) -> list[Cell]:
        # At p = 1, FOP-D is FOP-B.
        return [
            Cell("FOP-B" if (self.case, p) == ("FOP-D", 1) else self.case, n, p, method, self.drawn)
            for n in self.n
            for p in self.p
        ]


_FEW, _MANY = (1, 3, 5, 10, 30), (5, 10, 20, 50, 100)
BLOCKS = [
    Block(1, "FOP-A", "error", _GRID, SIZES, (1,)),
    Block(1, "FOP-B", "squared_error", _GRID, SIZES, (1,)),
    *(Block(2, case, "prediction", _GRID, SIZES, (1,)) for case in ("FOP-C", "SQR")),
    *(Block(3, case, "error", _SHRUNK, SIZES, (10,)) for case in ("FOP-D", "FOP-E")),
    *(Block(4, case, "prediction", _SMOOTH, SIZES, (10,)) for case in ("FOP-C", "SQR")),
    *(Block(5, case, "error", _SHRUNK, (1000,), _FEW) for case in ("FOP-D", "FOP-E")),
    *(Block(6, case, "prediction", _SMOOTH, (1000,), _FEW) for case in ("FOP-C", "SQR")),
    Block(7, "FOP-F", "error", _SMOOTH, (1000,), _MANY),
    Block(8, "FOP-F", "prediction", _SMOOTH, (1000,), _MANY),
    Block(9, "FOP-S", "prediction", _GRID, SIZES, (2,)),
    Block(10, "FOP-E", "error", tuple(VARIANTS), (1000,), (30,)),
    *(
        Block(11, case, "error", ("auto", "prior"), (10, 100, 1000), (10,), True)
        for case in ("FOP-D", "FOP-E")
    ),
]
FIGURES = [
    [Cell("FOP-A", 1000, 1, method, True) for method in ("ENA", "KKA", "VIA")],
    [Cell("FOP-B", 10_000, 1, method, True) for method in ("ENA", "KKA", "VIA", "SPA")],
    [Cell("FOP-E", 1000, 1, method, True) for method in ("ENA", "KKA", "VIA", "SPA")],
]
