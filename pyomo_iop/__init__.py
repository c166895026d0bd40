"""Inverse optimization with noisy data, on Pyomo models.

The public interface is ``__all__``, ``InverseRegressor``, ``pyomo_iop.synthetic`` and the command
``pyomo-iop``. Every other module is internal.
"""

import typing

from pyomo_iop import _optional, synthetic
from pyomo_iop.data import Observations, read_columns, read_observations, write_csv
from pyomo_iop.data.denoising import denoise
from pyomo_iop.errors import (
    DataError,
    IOPError,
    IOPWarning,
    ModelError,
    NotApplicableError,
    NotInstalledError,
    OptionError,
    SolverError,
)
from pyomo_iop.formulations.export import export
from pyomo_iop.forward.problem import ForwardProblem, ForwardSolution
from pyomo_iop.inference.diagnostics import Diagnostics
from pyomo_iop.objectives.scores import risk
from pyomo_iop.problem.kinks import maximum, minimum
from pyomo_iop.problem.matrices import psd_matrix
from pyomo_iop.problem.observables import Dual
from pyomo_iop.results.fit import Fit
from pyomo_iop.results.loading import load_fit
from pyomo_iop.results.plots import plot_comparison
from pyomo_iop.solvers.choose import available_solvers
from pyomo_iop.workflows.building import build_model
from pyomo_iop.workflows.comparison import compare
from pyomo_iop.workflows.designing import design
from pyomo_iop.workflows.estimation import estimate, solve_model
from pyomo_iop.workflows.groups import estimate_groups
from pyomo_iop.workflows.validation import bootstrap_test, cross_validate

__version__ = "1.2.0"

__all__ = [
    "DataError",
    "Diagnostics",
    "Dual",
    "Fit",
    "ForwardProblem",
    "ForwardSolution",
    "IOPError",
    "IOPWarning",
    "ModelError",
    "NotApplicableError",
    "NotInstalledError",
    "Observations",
    "OptionError",
    "SolverError",
    "available_solvers",
    "bootstrap_test",
    "build_model",
    "compare",
    "cross_validate",
    "denoise",
    "design",
    "estimate",
    "estimate_groups",
    "export",
    "load_fit",
    "maximum",
    "minimum",
    "plot_comparison",
    "psd_matrix",
    "read_columns",
    "read_observations",
    "risk",
    "solve_model",
    "synthetic",
    "write_csv",
]


def __getattr__(name: str) -> typing.Any:
    """``InverseRegressor`` is imported when it is asked for, since it needs scikit-learn."""
    if name != "InverseRegressor":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _optional.require("sklearn", "InverseRegressor needs: pip install 'pyomo_iop[sklearn]'")
    from pyomo_iop.workflows.regressor import InverseRegressor

    return InverseRegressor
