"""What a specialist would write for dispatch costs alone, with shift factors and dense algebra.

Newton's method on the barrier's Fenchel-Young loss gives a start. SciPy's least squares then
follows the barrier's solution as its weight falls.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pyomo_iop.algebra import Array

_WEIGHTS = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5)  # of the dearest cost times the mean capacity
_EXACT = 1e-9
_NEWTON_STEPS, _EVALUATIONS = 25, 12


class Market:
    """All hours' barrier problems. Each solve starts from the last."""

    def __init__(self, network: Any, limits: tuple[Array, Array], demand: Array) -> None:
        (factors, rating), plants = limits, np.eye(len(network.cost))
        self.rows = np.vstack([-plants, plants, factors[:, network.site]])
        self.squares = (self.rows[:, :, None] * self.rows[:, None]).reshape(len(self.rows), -1)
        own = np.tile(np.append(0 * network.capacity, network.capacity), (len(demand), 1))
        self.sides, self.total = np.hstack([own, rating + demand @ factors.T]), demand.sum(axis=1)
        self.unit = network.cost.max() * network.capacity.mean()
        self.output = np.tile(network.capacity / 2, (len(demand), 1))
        self.slack = np.maximum(
            self.sides - self.output @ self.rows.T, network.capacity.mean() / 10
        )
        self.rent, self.price = np.ones(self.sides.shape), np.zeros((len(demand), 1))

    def _system(self) -> Array:
        hours, plants = self.output.shape
        hessian = (self.rent / self.slack @ self.squares).reshape(hours, plants, plants)
        system = np.pad(hessian, [(0, 0), (0, 1), (0, 1)], constant_values=1.0)
        system[:, -1, -1] = 0.0
        return system

    def clear(self, cost: Array, weight: float) -> Array:
        """Return each hour's outputs."""
        mu = weight * self.unit
        for _ in range(100):
            products = self.slack * self.rent
            pull = cost + self.price + self.rent @ self.rows
            excess = self.output @ self.rows.T + self.slack - self.sides
            if max(np.abs(part).max() for part in (products / mu - 1, pull, excess)) < 1e-5:
                break
            wanted = np.maximum(products.mean(axis=1, keepdims=True) / 5, mu) - products
            pull += (wanted + self.rent * excess) / self.slack @ self.rows
            right = np.column_stack([-pull, self.total - self.output.sum(axis=1)])
            step = np.linalg.solve(self._system(), right[:, :, None])[:, :, 0]
            slack = -excess - step[:, :-1] @ self.rows.T
            rent = (wanted - self.rent * slack) / self.slack
            fall = np.maximum(-slack / self.slack, -rent / self.rent).max(axis=1, keepdims=True)
            length = 0.95 / np.maximum(fall, 0.95)
            self.output, self.price = (
                self.output + length * step[:, :-1],
                self.price + length * step[:, -1:],
            )
            self.slack, self.rent = self.slack + length * slack, self.rent + length * rent
        return self.output

    def slopes(self) -> Array:
        """Return the slopes of the last outputs in the costs."""
        return -np.linalg.inv(self._system())[:, :-1, :-1]


def predict(network: Any, limits: tuple[Array, Array], demand: Array, cost: Array) -> Array:
    return Market(network, limits, demand).clear(cost, _EXACT)


def fit(network: Any, limits: tuple[Array, Array], demand: Array, output: Array) -> Array:
    """Return every plant's cost; ``limits`` are the shift factors and the ratings."""
    market, most = Market(network, limits, demand), 2 * network.cost.max()
    unknown = np.delete(np.arange(len(network.cost)), network.reference)

    def complete(theta: Array) -> Array:
        return np.insert(theta, network.reference, network.cost[network.reference])

    def errors(theta: Array, weight: float) -> Array:
        return (market.clear(complete(theta), weight) - output).ravel()

    def jacobian(theta: Array, weight: float) -> Array:
        errors(theta, weight)
        return market.slopes()[:, :, unknown].reshape(output.size, -1)

    theta, margin = np.full(len(unknown), most / 4), 1e-8 * most
    for _ in range(_NEWTON_STEPS):
        gradient = errors(theta, _WEIGHTS[0]).reshape(output.shape).sum(axis=0)[unknown]
        step = np.linalg.solve(market.slopes().sum(axis=0)[np.ix_(unknown, unknown)], -gradient)
        step *= min(1, 0.1 * most / np.abs(step).max())
        theta = np.clip(theta + step, margin, most - margin)
    found = []
    for weight in _WEIGHTS:
        theta = least_squares(
            errors, theta, jacobian, (0, most), max_nfev=_EVALUATIONS, args=(weight,)
        ).x
        found.append(complete(theta))
    return min(found, key=lambda c: ((predict(network, limits, demand, c) - output) ** 2).sum())
