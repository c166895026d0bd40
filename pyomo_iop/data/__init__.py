"""Observations, and reading and writing tables."""

from pyomo_iop.data.observations import Observations
from pyomo_iop.data.reading import read_columns, read_observations
from pyomo_iop.data.writing import write_csv

__all__ = ["Observations", "read_columns", "read_observations", "write_csv"]
