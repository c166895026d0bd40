"""Four plants meet each day's demand, in eight blocks of three hours, at the least cost."""

import pyomo.environ as pyo

import pyomo_iop as iop

BLOCKS, HOURS = range(8), 3
MOST = {"coal": 200, "combined": 140, "turbine": 90, "oil": 60}  # MW
LEAST = 0.4  # of the most, for a plant that is on
COAL = 20  # per MWh. Schedules show only the ratios of costs, so one is known.

m = pyo.ConcreteModel()
m.plants = pyo.Set(initialize=list(MOST))
m.demand = pyo.Param(BLOCKS, mutable=True, initialize=200)  # MW
m.on = pyo.Var(m.plants, BLOCKS, domain=pyo.Binary)
m.starts = pyo.Var(m.plants, BLOCKS, bounds=(0, 1))
m.output = pyo.Var(m.plants, BLOCKS, bounds=(0, None))  # MW
m.fuel = pyo.Var(["combined", "turbine", "oil"], bounds=(5, 100))  # per MWh
m.start_up = pyo.Var(["combined", "turbine", "oil"], bounds=(0, 6000))

m.balance = pyo.Constraint(BLOCKS, rule=lambda m, t: sum(m.output[:, t]) == m.demand[t])
m.rules = pyo.ConstraintList()
for plant, t in m.on:
    before = m.on[plant, t - 1] if t else int(plant == "coal")
    m.rules.add(m.starts[plant, t] >= m.on[plant, t] - before)
    m.rules.add(m.output[plant, t] <= MOST[plant] * m.on[plant, t])
    m.rules.add(m.output[plant, t] >= LEAST * MOST[plant] * m.on[plant, t])
m.cost = pyo.Objective(
    expr=HOURS * COAL * sum(m.output["coal", :])
    + sum(HOURS * m.fuel[plant] * sum(m.output[plant, :]) for plant in m.fuel)
    + sum(m.start_up[plant] * sum(m.starts[plant, :]) for plant in m.start_up)
)

problem = iop.ForwardProblem(m, [m.demand], [m.fuel, m.start_up], observed=[m.output])
