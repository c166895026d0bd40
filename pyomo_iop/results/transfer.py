"""Carry an estimate over to another problem, or to a Pyomo model, by the unknowns' names."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_iop.algebra import Array
from pyomo_iop.errors import OptionError, listing
from pyomo_iop.problem.model import Model


def theta_for(model: Model, theta: pd.Series) -> Array:
    """Return the estimates of another problem's unknowns, in its order."""
    if missing := [name for name in model.unknowns if name not in theta.index]:
        raise OptionError(
            f"problem has the unknown {listing(missing)}, which the fit has not estimated"
        )
    return theta[model.unknowns].to_numpy()


def members_named(model: Any, names: list[str]) -> list[Any]:
    """Return the scalar Vars and mutable Params of those names."""
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise OptionError(f"model must be a Pyomo ConcreteModel, got {type(model).__name__}")

    def settable(member: Any) -> bool:
        ctype = getattr(member, "ctype", None)
        mutable = ctype is pyo.Param and member.parent_component().mutable
        return (ctype is pyo.Var or mutable) and not member.is_indexed()

    def find(name: str) -> Any:
        """A problem that was read from a Block has names from the top of the Block's model."""
        own = model.find_component(name)
        return model.model().find_component(name) if own is None else own

    members = [find(name) for name in names]
    if missing := [name for name, one in zip(names, members, strict=True) if not settable(one)]:
        raise OptionError(f"model has no Var or mutable Param named {listing(missing)}")
    return members


def load_into(model: Any, theta: pd.Series) -> None:
    pairs = list(zip(members_named(model, list(theta.index)), theta, strict=True))
    for member, value in pairs:  # so that a refusal leaves the model as it was
        if member.ctype is pyo.Param and value not in (domain := member.parent_component().domain):
            raise OptionError(
                f"model cannot take {member.name} = {value:.6g}: its domain is {domain.name}"
            )
    for member, value in pairs:
        if member.ctype is pyo.Var:
            member.fix(value)
        else:
            member.set_value(value)
