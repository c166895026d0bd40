"""Observations, and reading and writing tables."""

from pyomo_iop.data.files.reading import read_columns, read_observations
from pyomo_iop.data.files.writing import write_csv
from pyomo_iop.data.observations import Observations

__all__ = ["Observations", "read_columns", "read_observations", "write_csv"]
