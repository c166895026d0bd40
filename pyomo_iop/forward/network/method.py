"""What an algorithm for one kind of flow offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from pyomo_iop.algebra import Array


class Flows(NamedTuple):
    """The edges that are used, each with its case; and each case's status."""

    edges: Array
    cases: Array
    status: Array


class Method(ABC):
    """Every edge that it uses carries the same amount."""

    #: The method, in words, and the rough cost of one case in microseconds.
    name: str
    effort: float

    @abstractmethod
    def amounts(self, supplies: Array) -> Array:
        """Return that amount for each case; NaN if its supplies are not of this kind."""

    @abstractmethod
    def __call__(self, costs: Array, supplies: Array) -> Flows:
        """Solve cases of this kind. A closed edge has an infinite cost.

        A case is solved only if potentials prove that no flow is cheaper, and else it has failed.
        """
