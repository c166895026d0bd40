"""Simulated hours of a market, cleared by SciPy with shift factors and not by pyomo_iop."""

from typing import NamedTuple

import numpy as np
from network import Network
from scipy.optimize import linprog


class Hours(NamedTuple):
    """A row an hour: the demand and price at each bus, and the output of each plant."""

    demand: np.ndarray
    output: np.ndarray
    price: np.ndarray


def shift_factors(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Return each limited line's flow per MW sent from a bus to bus 0, and its rating.

    A line has a row for each of its directions.
    """
    identity = np.eye(len(network.load))
    incidence = (identity[network.ends[:, 0]] - identity[network.ends[:, 1]])[:, 1:]
    flows = network.susceptance[:, None] * incidence
    limited = np.isfinite(network.rating)
    factors = np.linalg.solve(incidence.T @ flows, flows.T).T[limited] @ identity[1:]
    return np.vstack([factors, -factors]), np.tile(network.rating[limited], 2)


def simulate(network: Network, hours: int, seed: int) -> Hours:
    """Demand is 40% to 135% of the base case, and each bus departs from that by up to 15%."""
    rng, (factors, rating) = np.random.default_rng(seed), shift_factors(network)
    bounds, cleared = np.column_stack([0 * network.capacity, network.capacity]), []
    for _ in range(50 * hours):
        demand = network.load * rng.uniform(0.4, 1.35) * rng.uniform(0.85, 1.15, len(network.load))
        found = linprog(
            network.cost,
            A_ub=factors[:, network.site],
            b_ub=rating + factors @ demand,
            A_eq=np.ones((1, len(network.cost))),
            b_eq=[demand.sum()],
            bounds=bounds,
        )
        if found.success:
            price = found.eqlin.marginals[0] + found.ineqlin.marginals @ factors
            cleared.append((demand, found.x, price))
        if len(cleared) == hours:
            return Hours(*(np.array(column) for column in zip(*cleared, strict=True)))
    raise ValueError("the network can serve almost none of the simulated hours")


def metered(network: Network, hours: Hours, seed: int, noise: float = 0.02) -> Hours:
    """Add noise: that share of each plant's capacity, and of the mean cost to each price."""
    rng = np.random.default_rng(seed)
    return hours._replace(
        output=rng.normal(hours.output, noise * network.capacity),
        price=rng.normal(hours.price, noise * network.cost.mean()),
    )
