"""Least-cost dispatch under DC power flow, in the angle form, with unknown costs."""

import numpy as np
import pyomo.environ as pyo
from network import Network

import pyomo_iop as iop


def dispatch_problem(network: Network, prices: bool = False) -> iop.ForwardProblem:
    """Outputs are observed and, with ``prices``, also the price at each bus."""
    buses, plants = range(len(network.load)), range(len(network.cost))
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(buses, mutable=True, initialize=0)
    m.cost = pyo.Var(
        [g for g in plants if g != network.reference], bounds=(0, 2 * network.cost.max())
    )
    m.output = pyo.Var(plants, bounds=lambda _, g: (0, network.capacity[g]))
    m.angle = pyo.Var(buses)
    m.angle[0].fix(0)

    supply = [sum(m.output[g] for g in plants if network.site[g] == bus) for bus in buses]
    m.rating = pyo.ConstraintList()
    for (a, b), susceptance, rating in zip(
        network.ends, network.susceptance, network.rating, strict=True
    ):
        flow = susceptance * (m.angle[a] - m.angle[b])
        supply[a], supply[b] = supply[a] - flow, supply[b] + flow
        if np.isfinite(rating):
            m.rating.add((-rating, flow, rating))
    m.balance = pyo.Constraint(buses, rule=lambda m, bus: supply[bus] == m.demand[bus])

    known = network.cost[network.reference] * m.output[network.reference]
    m.total = pyo.Objective(expr=known + sum(m.cost[g] * m.output[g] for g in m.cost))
    observed = [m.output, iop.Dual(m.balance)] if prices else [m.output]
    return iop.ForwardProblem(m, inputs=[m.demand], unknowns=[m.cost], observed=observed)
