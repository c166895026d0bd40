"""Hours of paid work: a marginal gain that depends on circumstances, against a rising cost."""

import pyomo.environ as pyo

import pyomo_iop as iop

TRAITS = ["constant", "nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]

m = pyo.ConcreteModel()
m.hours = pyo.Var(domain=pyo.NonNegativeReals)
m.trait = pyo.Param(TRAITS, mutable=True, initialize=0)
m.theta = pyo.Var(TRAITS)
m.cost = pyo.Objective(expr=m.hours**2 / 2 - pyo.sum_product(m.trait, m.theta) * m.hours)

problem = iop.ForwardProblem(m, inputs=[m.trait], unknowns=[m.theta])
