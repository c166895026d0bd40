"""Warn of the inputs and unknowns that Pyomo has replaced by their values of the moment."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.network import Arc

from pyomo_iop.algebra.variables import among, variables_in
from pyomo_iop.errors import listing
from pyomo_iop.problem import piecewise

_EVERYWHERE = pyo.Block, Disjunct
_AS_IT_STANDS = "Pass the model without that transformation."
_MADE_ANEW = "Make the Piecewise after those values are set, and leave them as they are."

#: What took numbers from some expressions, those expressions, and the remedy.
_Suspect = tuple[str, list[Any], str]


def _with_bounds(expressions: list[Any]) -> list[Any]:
    return expressions + [
        end for var in variables_in(expressions) for end in (var.lower, var.upper)
    ]


def _has_own_m(constraint: Any) -> bool:
    """Whether ``gdp.bigm`` was told this constraint's M, and so worked out none."""
    with suppress(KeyError, AttributeError, GDP_Error):
        sides = pyo.TransformationFactory("gdp.bigm").get_M_value_src(constraint)
        return all(m is None or source is not None for m, source, _ in sides)
    return False


def _transformed(model: Any) -> Iterator[_Suspect]:
    for disjunct in model.component_data_objects(Disjunct, descend_into=_EVERYWHERE):
        if (block := disjunct.transformation_block) is not None:
            name = block.parent_block().local_name.removeprefix("_pyomo_gdp_").split("_reform")[0]
            rows = disjunct.component_data_objects(pyo.Constraint)
            rows = [row.expr for row in rows if not (name == "bigm" and _has_own_m(row))]
            yield f"The transformation gdp.{name}", _with_bounds(rows), _AS_IT_STANDS
    for arc in model.component_data_objects(Arc):
        if arc.expanded_block is not None and any(arc.expanded_block.component_map(pyo.Var)):
            ends = [port for port in arc.ports if len(port.arcs()) == 1]  # their bounds are copied
            members = [var for port in ends for var in port.iter_vars(expr_vars=True)]
            yield "The transformation network.expand_arcs", _with_bounds(members), _AS_IT_STANDS


def _piecewise(model: Any, symbolic: list[Any]) -> Iterator[_Suspect]:
    safe = set(map(id, symbolic))
    for block in model.component_data_objects(pyo.Block, active=True, descend_into=_EVERYWHERE):
        if isinstance(block, PiecewiseData) and id(block) not in safe:
            corners = [*block._domain_pts, *piecewise.written_values(block)]
            yield f"The Piecewise {block.parent_component().name}", corners, _MADE_ANEW


def frozen(model: Any, given: list[Any], symbolic: list[Any]) -> list[str]:
    """Return the warnings. The Piecewise blocks in ``symbolic`` were read with their Params."""
    params = [member for member in given if member.ctype is pyo.Param]  # Vars are transformed too
    warnings = []
    for suspects, members in (_transformed(model), params), (_piecewise(model, symbolic), given):
        causes: dict[tuple[str, str], list[Any]] = {}
        for cause, expressions, remedy in suspects:
            causes.setdefault((cause, remedy), []).extend(expressions)
        for (cause, remedy), expressions in causes.items():
            if names := [member.name for member in among(expressions, members)]:
                warnings.append(
                    f"{cause} took numbers from {listing(names)}, and froze them at the values of "
                    f"that moment. Solutions at other values may be wrong. {remedy}"
                )
    return warnings
