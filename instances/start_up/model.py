"""A 100 MW plant plans each day's six blocks of four hours against the price."""

import pyomo.environ as pyo

import pyomo_iop as iop

BLOCKS, HOURS, LEAST, MOST = range(6), 4, 40, 100

m = pyo.ConcreteModel()
m.price = pyo.Param(BLOCKS, mutable=True, initialize=50)  # per MWh
m.on = pyo.Var(BLOCKS, domain=pyo.Binary)
m.starts = pyo.Var(BLOCKS, bounds=(0, 1))
m.output = pyo.Var(BLOCKS)  # MW
m.start_up_cost = pyo.Var(bounds=(100, 20_000))
m.fuel_cost = pyo.Var(bounds=(0, 100))  # per MWh
m.most = pyo.Constraint(BLOCKS, rule=lambda m, t: m.output[t] <= MOST * m.on[t])
m.least = pyo.Constraint(BLOCKS, rule=lambda m, t: m.output[t] >= LEAST * m.on[t])
m.started = pyo.Constraint(
    BLOCKS, rule=lambda m, t: m.starts[t] >= m.on[t] - (m.on[t - 1] if t else 0)
)
m.profit = pyo.Objective(
    expr=sum(
        HOURS * (m.price[t] - m.fuel_cost) * m.output[t] - m.start_up_cost * m.starts[t]
        for t in BLOCKS
    ),
    sense=pyo.maximize,
)

problem = iop.ForwardProblem(m, [m.price], [m.start_up_cost, m.fuel_cost], observed=[m.output])
