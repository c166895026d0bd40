"""An occupant weighs the cost of cooling against comfort: FOP-S of Aswani, Shen and Siddiq."""

import pyomo.environ as pyo

import pyomo_iop as iop

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(70, 76))  # the setpoint, in degrees Fahrenheit
m.u = pyo.Param(mutable=True, initialize=70)  # the outdoor temperature
m.theta = pyo.Var([1, 2], bounds={1: (0, 20), 2: (-30, 30)})  # the weight of cost; the offset
m.cost = pyo.Objective(expr=m.theta[1] * (m.x - 76) ** 2 + (m.x - m.theta[2] - m.u) ** 2)

problem = iop.ForwardProblem(m, inputs=[m.u], unknowns=[m.theta])
