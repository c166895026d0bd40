"""A household plans a day's electricity, in kW for each of 48 half-hours.

The value of a half-hour's use depends on the time, the temperature and the weekday. With
positive ``shifting``, half-hours stand in for each other, so a high price moves load to others.
"""

import pyomo.environ as pyo

import pyomo_iop as iop

PERIODS, DAYTIME = range(48), range(18, 34)

m = pyo.ConcreteModel()
m.use = pyo.Var(PERIODS, bounds=(0, 2))
m.price = pyo.Param(PERIODS, mutable=True, initialize=0)  # pounds per kWh
m.temperature = pyo.Param(PERIODS, mutable=True, initialize=0)  # tens of degrees Celsius
m.weekend = pyo.Param(mutable=True, initialize=0)
m.response = pyo.Var(bounds=(0, 2))
m.shifting = pyo.Var(bounds=(-0.9, 3))
m.warmth = pyo.Var(bounds=(-2, 2))
m.at_home = pyo.Var(bounds=(-2, 2))
m.habit = pyo.Var(PERIODS, bounds=(-2, 6))


def worth(t: int) -> object:
    comfort = m.habit[t] + m.warmth * m.temperature[t] + int(t in DAYTIME) * m.at_home * m.weekend
    return comfort - m.response * m.price[t]


m.surplus = pyo.Objective(
    expr=sum(worth(t) * m.use[t] - m.use[t] ** 2 / 2 for t in PERIODS)
    - m.shifting * sum(m.use.values()) ** 2 / (2 * len(PERIODS)),
    sense=pyo.maximize,
)

problem = iop.ForwardProblem(
    m,
    inputs=[m.price, m.temperature, m.weekend],
    unknowns=[m.response, m.shifting, m.warmth, m.at_home, m.habit],
)
