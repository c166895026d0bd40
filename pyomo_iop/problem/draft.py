"""A forward problem while reductions rewrite it into a smooth program with cones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_iop.algebra.graph import CURVED, Match, Polynomials, Rewriter, same
from pyomo_iop.algebra.intervals import Box, Interval, Ranges
from pyomo_iop.algebra.log_sum_exp import SHIFT
from pyomo_iop.algebra.tape import column, depends, entries, select
from pyomo_iop.errors import ModelError, listing
from pyomo_iop.problem.piecewise import Curve
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.reader import Row
from pyomo_iop.problem.space import ParameterSpace


class Epigraph(NamedTuple):
    """A variable that stands for a term: above a convex one (``side`` 1), or below a concave one.

    It equals the term at a solution, if nothing gains from its moving away. ``rows`` define it.
    """

    variable: ca.SX
    side: int
    term: str
    rows: frozenset[str]


class Rewritten(NamedTuple):
    """What reductions leave behind. The functions take the new program's symbols.

    Attributes
    ----------
    added : list of str
        The variables after the user's decisions, each named for the term that it stands for.
    meanings : Function
        The values of those terms, which depend on the user's decisions alone.
    written : Function
        The objective and the constraints as the user wrote them.
    losses, losers : Function, list of str
        What each part of the problem loses as an epigraph moves off its term, which must not be
        negative; and for each, words for the part and the term.
    squared, divisors : list of str, Function
        The cones that were written with squares; for each, its new row's multiplier over its own.
    """

    added: list[str]
    meanings: ca.Function
    written: ca.Function
    losses: ca.Function
    losers: list[tuple[str, str]]
    squared: list[str]
    divisors: ca.Function


class Draft:
    """``functions`` holds the objective under None, and each row's expression under its ``Row``.

    ``domain`` lists all that must not be negative, whether it is affine or not.
    """

    #: A problem with integers is solved globally, so a row that is no cone may stay as it is.
    must_be_convex = True

    def __init__(
        self,
        program: Program,
        rows: list[Row],
        domain: list[ca.SX],
        space: ParameterSpace,
        names: tuple[str, list[str]],
        curves: list[Curve],
    ) -> None:
        self.written, self.space, self._rows = program, space, rows
        (self._objective, self.decisions), self.curves = names, curves
        self.polynomials = Polynomials(program.x)
        self.epigraphs: list[Epigraph] = []
        self.divisors: dict[Row, ca.SX] = {}
        self._added: dict[str, ca.SX] = {}
        self._meanings: dict[int, ca.SX] = {}  # of the added variables, by their hashes
        self._places = {v.element_hash(): k for k, v in enumerate(program.x.elements())}
        self._changed = False
        self._operations: set[int] | None = None

        # Copies of a term become one node, and so get one variable.
        values, curved = program.constraints.elements(), np.flatnonzero(program.nonlinear_rows)
        f, *shared = ca.cse(column([program.f, *(values[k] for k in curved), *domain])).elements()
        for k, value in zip(curved, shared, strict=False):
            values[k] = value
        self.functions: dict[Row | None, ca.SX] = {None: f, **dict(zip(rows, values, strict=True))}
        self.domain: list[ca.SX] = shared[len(curved) :]
        self._affine = {
            row for row, bent in zip(rows, program.nonlinear_rows, strict=True) if not bent
        }

    @property
    def x(self) -> ca.SX:
        return column([self.written.x, *self._added.values()])

    def nonlinear(self) -> Iterator[tuple[Row | None, ca.SX]]:
        """Yield the objective, and the rows that were not affine from the start."""
        return iter([item for item in self.functions.items() if item[0] not in self._affine])

    def owner(self, row: Row | None) -> str:
        """Name the user's component behind a function."""
        return self._objective if row is None else row.source

    def part(self, row: Row | None) -> str:
        """Name a function, for a message."""
        if row is None:
            return f"the objective {self._objective}"
        return row.shown if row.term else f"the constraint {row.name}"

    def name(self, operation: str, *operands: ca.SX) -> str:
        """Name a term by the decisions in it, as in ``abs(x[1])``."""
        return f"{operation}({listing([self.decisions[k] for k in self._decisions(*operands)], 3)})"

    def _decisions(self, *expressions: ca.SX) -> list[int]:
        keys = (item.element_hash() for item in ca.symvar(self._unlifted(column(expressions))))
        return sorted(self._places[key] for key in keys if key in self._places)

    def _added_in(self, expression: ca.SX) -> list[ca.SX]:
        return [item for item in ca.symvar(expression) if item.element_hash() in self._meanings]

    def has_added(self, expression: ca.SX) -> bool:
        return bool(self._added_in(expression))

    def _unlifted(self, expression: ca.SX) -> ca.SX:
        """Replace each added variable by the term that it stands for."""
        if not (added := self._added_in(expression)):
            return expression
        terms = [self._meanings[item.element_hash()] for item in added]
        return ca.substitute(expression, column(added), column(terms))

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self.written.symbols, symbol_ranges(self.written, self.space))

    def range(self, expression: ca.SX) -> Interval:
        """Bound an expression over the bounds of the decisions and of the unknowns."""
        if expression.is_constant():
            return float(expression), float(expression)
        low, high = self._ranges(expression)
        return low[0], high[0]

    def add_variable(self, name: str, within: Interval, meaning: ca.SX) -> ca.SX:
        """Add a variable that stands for the term ``meaning``."""
        variable = self._added[_unused(name, self._added)] = ca.SX.sym("added")
        self.polynomials.add_variable(variable)
        self._ranges.set(variable, within)
        self._meanings[variable.element_hash()] = self._unlifted(meaning)
        return variable

    def add_row(
        self, owner: Row | str | None, term: str, value: ca.SX, equality: bool = False
    ) -> Row:
        source = owner if isinstance(owner, str) else self.owner(owner)
        name = f"{source}.{term}.{len(self.functions) - len(self._rows)}"
        row = Row(name, source, "eq" if equality else "ub", term=term)
        self.replace(row, value)
        return row

    def add_epigraph(
        self, owner: Row | None, term: str, variable: ca.SX, side: int, rows: list[ca.SX]
    ) -> None:
        """Let ``variable`` stand for a term, with the ``rows <= 0`` that keep it on one side."""
        names = frozenset(self.add_row(owner, term, row).name for row in rows)
        self.epigraphs.append(Epigraph(variable, side, term, names))

    def replace(self, row: Row | None, value: ca.SX) -> None:
        self.functions[row], self._changed = value, True
        self._operations = None

    def holds(self, *operations: int) -> bool:
        """Whether any of those operations occurs; much quicker than a rewrite that finds none."""
        if self._operations is None:
            values = column([value for _, value in self.nonlinear()])
            function = ca.Function("draft", [self.x, self.written.parameters], [values])
            self._operations = set(map(function.instruction_id, range(function.n_instructions())))
        return not self._operations.isdisjoint(operations)

    def rewrite(self, rule: Callable[[Row | None, ca.SX], Match | None]) -> None:
        """Apply a rule to all but quadratic nodes; it is told the first function of each."""
        owner: Row | None = None

        def where_it_counts(node: ca.SX) -> Match | None:
            if node.is_op(SHIFT) or self.polynomials.degree(node) < CURVED:
                return Match([], lambda _: node)
            return rule(owner, node)

        rewriter = Rewriter(where_it_counts)
        for owner, value in self.nonlinear():
            if not same(new := rewriter(value), value):
                self.replace(owner, new)
        owner = None
        self.domain = [rewriter(entry) for entry in self.domain]

    def finish(self) -> tuple[Program, list[Row], Rewritten | None]:
        """Return the new program and its rows: of each kind, the user's come first."""
        written, x = self.written, self.x
        if not self._changed:
            return written, self._rows, None
        losses, losers = self._losses()
        curved = ca.which_depends(column(list(self.functions.values())), x, 2, False)
        places = {item.element_hash(): k for k, item in enumerate(x.elements())}
        for variable, side, term, _ in self.epigraphs:  # as a cube needs its base to keep its sign
            end = self.range(variable)[side < 0]
            bends = self.has_added(variable) and curved[places[variable.element_hash()]]
            if bends and np.isfinite(end):
                self.add_row(None, term, side * (end - variable))
        rows = [row for row in self.functions if row is not None]
        g, h = ([row for row in rows if (row.side == "eq") == kind] for kind in (False, True))
        domain = column(self.domain)
        guess = np.zeros(written.x.numel()) if written.guess is None else written.guess
        program = Program(
            x,
            written.u,
            written.theta,
            self.functions[None],
            column([self.functions[row] for row in g]),
            column([self.functions[row] for row in h]),
            select(domain, np.flatnonzero(depends(domain, x) & ~depends(domain, x, 2))),
            np.append(guess, np.zeros(len(self._added))),
            definitions=len(g) - written.g.numel(),
        )
        divisors = column(list(self.divisors.values()))
        return (
            program,
            g + h,
            Rewritten(
                list(self._added),
                ca.Function("meanings", program.symbols, [column(list(self._meanings.values()))]),
                ca.Function("written", program.symbols, [written.f, written.constraints]),
                ca.Function("losses", program.symbols, [losses]),
                losers,
                [row.name for row in self.divisors],
                ca.Function("divisors", program.symbols, [divisors]),
            ),
        )

    def _losses(self) -> tuple[ca.SX, list[tuple[str, str]]]:
        if not self.epigraphs:
            return ca.SX(0, 1), []
        rows, values = list(self.functions), column(list(self.functions.values()))
        slopes = ca.jacobian(values, column([epigraph.variable for epigraph in self.epigraphs]))
        losses, losers = [], []
        for i, k, slope in zip(
            *slopes.sparsity().get_triplet(), entries(slopes).elements(), strict=True
        ):
            row, epigraph = rows[i], self.epigraphs[k]
            if row is not None and row.name in epigraph.rows:
                continue
            if row is not None and row.side == "eq":
                raise ModelError(
                    f"the forward problem must be convex, but the equality {row.name} holds "
                    f"{epigraph.term}. Relax it to an inequality, or make it an Expression."
                )
            gains = slope.is_constant() and epigraph.side * float(slope) < 0
            if gains and row is not None and self.range(self.functions[row])[1] <= 0:
                continue  # the row always holds, as 0 <= |x| does
            losses.append(epigraph.side * slope)
            losers.append((self.part(row), epigraph.term))
        return column(losses), losers


def symbol_ranges(program: Program, space: ParameterSpace) -> list[Box]:
    """Return bounds on the variables, the inputs and the unknowns that hold in every case."""
    anything = np.full(program.u.numel(), np.inf)
    return program.boxes((-anything, anything), (space.lower, space.upper))


def _unused(name: str, taken: dict[str, ca.SX]) -> str:
    return name if name not in taken else f"{name}#{len(taken)}"
