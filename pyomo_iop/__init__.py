"""Inverse optimization with noisy data, on Pyomo models."""

from pyomo_iop import synthetic
from pyomo_iop.analysis.diagnostics import Diagnostics
from pyomo_iop.analysis.estimation import estimate, solve_model
from pyomo_iop.analysis.fit import Fit, load_fit
from pyomo_iop.batch.denoising import denoise
from pyomo_iop.batch.forward import ForwardProblem, ForwardSolution
from pyomo_iop.batch.risk import risk
from pyomo_iop.data import Observations, read_columns, read_observations, write_csv
from pyomo_iop.errors import *
from pyomo_iop.formulations.export import export
from pyomo_iop.methods.building import build_model

__version__ = "1.0.0"
