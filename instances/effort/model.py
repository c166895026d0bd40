"""Button presses for a piece rate, with an exponential cost of effort."""

import pyomo.environ as pyo

import pyomo_iop as iop

m = pyo.ConcreteModel()
m.presses = pyo.Var(domain=pyo.NonNegativeReals)
m.piece_rate = pyo.Param(mutable=True, initialize=0)
m.curvature = pyo.Var(bounds=(0.005, 0.05))
m.log_cost = pyo.Var(bounds=(-60, -20))
m.log_motivation = pyo.Var(bounds=(-20, -5))
m.net_cost = pyo.Objective(
    expr=pyo.exp(m.log_cost + m.curvature * m.presses) / m.curvature
    - (pyo.exp(m.log_motivation) + m.piece_rate) * m.presses
)

problem = iop.ForwardProblem(
    m, inputs=[m.piece_rate], unknowns=[m.curvature, m.log_cost, m.log_motivation]
)
