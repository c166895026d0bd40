"""A power network: read from a MATPOWER case file, or simulated."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Network(NamedTuple):
    """Power is in MW, and costs are per MWh. Buses are numbered from zero."""

    load: np.ndarray  # by bus, in the base case
    site: np.ndarray  # by plant: its bus
    capacity: np.ndarray
    cost: np.ndarray
    ends: np.ndarray  # by line: its two buses
    susceptance: np.ndarray  # MW a radian
    rating: np.ndarray  # infinite where there is no limit

    @property
    def reference(self) -> int:
        """The largest plant. Its cost is taken as known, since dispatch shows no scale."""
        return int(self.capacity.argmax())


def _matrix(text: str, name: str) -> np.ndarray:
    found = re.search(rf"mpc\.{name}\s*=\s*\[([^\]]*)\]", text)
    if found is None:
        raise ValueError(f"this is no MATPOWER case with costs: it has no mpc.{name}")
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", found[1])]
    width = max(map(len, rows))
    return np.array([row + ["0"] * (width - len(row)) for row in rows if row], dtype=float)


def _marginal_cost(row: np.ndarray) -> float:
    """A polynomial's linear coefficient, or the mean slope of a piecewise linear cost."""
    piecewise, count, numbers = row[0] == 1, int(row[3]), row[4:]
    if piecewise:
        power, cost = numbers[: 2 * count].reshape(-1, 2).T
        return (cost[-1] - cost[0]) / (power[-1] - power[0])
    return numbers[count - 2] if count > 1 else 0.0


def read_matpower(path: str | Path) -> Network:
    """Keep the lines and plants that are in service. Minimum outputs are taken as zero."""
    text = re.sub("%.*", "", Path(path).read_text("utf-8", errors="replace"))
    bus, gen, branch, gencost = (
        _matrix(text, name) for name in ("bus", "gen", "branch", "gencost")
    )
    base = re.search(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)
    position = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.__getitem__)
    running = (gen[:, 7] > 0) & (gen[:, 8] > 0)
    branch = branch[branch[:, 10] > 0]
    return Network(
        load=bus[:, 2],
        site=position(gen[running, 0]),
        capacity=gen[running, 8],
        cost=np.array([_marginal_cost(row) for row in gencost[: len(gen)][running]]),
        ends=position(branch[:, :2]),
        susceptance=(float(base[1]) if base else 100.0) / branch[:, 3],
        rating=np.where(branch[:, 5] > 0, branch[:, 5], np.inf),
    )


def simulated_network(buses: int = 12, plants: int = 6, seed: int = 0) -> Network:
    """A ring of buses with a few short cuts. Some lines are weak enough to be congested."""
    rng, ring = np.random.default_rng(seed), np.arange(buses)
    cuts = ring[::3]
    ends = np.column_stack(
        [np.append(ring, cuts), np.append(ring + 1, cuts + rng.integers(2, buses - 1, len(cuts)))]
    )
    load, capacity = rng.uniform(20, 80, buses), rng.uniform(1, 2, plants)
    capacity *= 1.5 * load.sum() / capacity.sum()
    return Network(
        load=load,
        site=np.linspace(0, buses, plants, endpoint=False).astype(int),
        capacity=capacity,
        cost=rng.uniform(15, 60, plants).round(1),
        ends=ends % buses,
        susceptance=rng.uniform(500, 2000, len(ends)),
        rating=capacity.mean() * rng.uniform(0.35, 1.0, len(ends)),
    )
