"""Split a budget between two equally likely states, with constant absolute risk aversion."""

import pyomo.environ as pyo

import pyomo_iop as iop

m = pyo.ConcreteModel()
m.x_1 = pyo.Var(domain=pyo.NonNegativeReals)  # the payoff in each state
m.x_2 = pyo.Var(domain=pyo.NonNegativeReals)
m.max_1 = pyo.Param(mutable=True, initialize=1)  # what the whole budget buys in each
m.max_2 = pyo.Param(mutable=True, initialize=1)
m.aversion = pyo.Var(bounds=(0.005, 0.2))
m.utility = pyo.Objective(
    expr=-pyo.exp(-m.aversion * m.x_1) - pyo.exp(-m.aversion * m.x_2), sense=pyo.maximize
)
m.budget = pyo.Constraint(expr=m.x_1 / m.max_1 + m.x_2 / m.max_2 <= 1)

problem = iop.ForwardProblem(m, inputs=[m.max_1, m.max_2], unknowns=[m.aversion])
