"""Least-cost dispatch of three plants and imports, under a carbon price that varies."""

import pyomo.environ as pyo

import pyomo_iop as iop

CAPACITY = {"coal": 4, "gas": 3, "biomass": 2}  # GW
EMISSIONS = {"coal": 0.9, "gas": 0.4, "biomass": 0}  # tonnes per MWh

m = pyo.ConcreteModel()
m.output = pyo.Var(list(CAPACITY), bounds=lambda _, plant: (0, CAPACITY[plant]))
m.imports = pyo.Var(bounds=(0, 10))
m.demand = pyo.Param(mutable=True, initialize=5)
m.carbon_price = pyo.Param(mutable=True, initialize=0)
m.import_price = pyo.Param(mutable=True, initialize=60)
m.fuel_cost = pyo.Var(list(CAPACITY), bounds=(0, 100))
m.cost = pyo.Objective(
    expr=sum((m.fuel_cost[k] + EMISSIONS[k] * m.carbon_price) * m.output[k] for k in CAPACITY)
    + m.import_price * m.imports
)
m.balance = pyo.Constraint(expr=sum(m.output.values()) + m.imports == m.demand)

problem = iop.ForwardProblem(
    m, [m.demand, m.carbon_price, m.import_price], [m.fuel_cost], observed=[m.output]
)
