"""Stone-Geary demand: subsistence quantities first, then fixed shares of what is left."""

import pyomo.environ as pyo

import pyomo_iop as iop

FOODS = ["meat", "produce", "cereal", "other"]

m = pyo.ConcreteModel()
m.quantity = pyo.Var(FOODS)
m.price = pyo.Param(FOODS, mutable=True, initialize=1)
m.income = pyo.Param(mutable=True, initialize=1)
m.share = pyo.Var(FOODS, bounds=(0.01, 1))
m.subsistence = pyo.Var(FOODS, domain=pyo.NonNegativeReals)
m.utility = pyo.Objective(
    expr=sum(m.share[k] * pyo.log(m.quantity[k] - m.subsistence[k]) for k in FOODS),
    sense=pyo.maximize,
)
m.budget = pyo.Constraint(expr=pyo.sum_product(m.price, m.quantity) <= m.income)
m.normalisation = pyo.Constraint(expr=sum(m.share.values()) == 1)


def build(least: list[float] | None = None) -> iop.ForwardProblem:
    """Read the model, with each subsistence quantity at most that in ``least``."""
    bounds = {f"subsistence[{k}]": (0, most) for k, most in zip(FOODS, least or [], strict=False)}
    return iop.ForwardProblem(m, [m.price, m.income], [m.share, m.subsistence], bounds=bounds)


problem = build()
