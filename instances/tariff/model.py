"""A household plans a day's electricity, in twelve blocks of two hours, under three prices.

At the flat price it uses its ``usual`` amounts. It dislikes moving away from them in any block, and
also in the day's total, so a dear peak moves some use to other hours and saves the rest.
"""

import pyomo.environ as pyo

import pyomo_iop as iop

BAND = ["night"] * 3 + ["day"] * 5 + ["peak"] * 2 + ["day", "night"]  # by block, from midnight
BLOCKS, FLAT = range(len(BAND)), 25  # cents per kWh

m = pyo.ConcreteModel()
m.price = pyo.Param(["night", "day", "peak"], mutable=True, initialize=FLAT)  # cents per kWh
m.cold = pyo.Param(mutable=True, initialize=0)  # degrees below 15 Celsius
m.use = pyo.Var(BLOCKS, bounds=(0.2, None))  # kWh; the fridge stays on
m.habit = pyo.Var(BLOCKS, bounds=(0, 5))  # kWh
m.heating = pyo.Var(bounds=(0, 0.2))  # kWh in a block, for each degree
m.rigidity = pyo.Var(bounds=(1, 200))  # of a block's use, in cents per kWh squared
m.need = pyo.Var(bounds=(0, 50))  # the same, of the day's total

usual = [m.habit[t] + m.heating * m.cold for t in BLOCKS]
changes = [m.use[t] - usual[t] for t in BLOCKS]
m.discomfort = pyo.Expression(
    expr=m.rigidity * sum(change**2 for change in changes) / 2
    + m.need * sum(changes) ** 2 / 2
    - FLAT * sum(changes)
)
m.cost = pyo.Objective(expr=sum(m.price[BAND[t]] * m.use[t] for t in BLOCKS) + m.discomfort)

problem = iop.ForwardProblem(m, [m.price, m.cold], [m.rigidity, m.need, m.heating, m.habit])


def supply_cost(use):
    """Cents for a household's day. Power and the grid get dearer as the load rises."""
    return sum(4 * amount + 5 * amount**2 for amount in use)


# Against the flat price, for both sides together. The bill only passes between them.
gain = supply_cost(usual) - supply_cost(m.use.values()) - m.discomfort
