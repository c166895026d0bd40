"""What is known of some other solvers that Pyomo runs, most of them as executables."""

from __future__ import annotations

from pyomo_iop.solvers.adapter import CONTINUOUS, LINEAR, QUADRATIC
from pyomo_iop.solvers.external import PyomoSolver


class PyomoIpopt(PyomoSolver):
    title, word, classes = "Ipopt", "ipopt", CONTINUOUS
    time_option, start = "max_cpu_time", "the .nl file"


class PyomoScip(PyomoSolver):
    title, word = "SCIP", "scip"
    proves_bounds = nonconvex = True
    time_option, gap_option = "limits/time", "limits/gap"


class PyomoHighs(PyomoSolver):
    title, word, classes, takes_sos = "HiGHS", "highs", (*LINEAR, "QP"), False
    proves_bounds = True
    time_option, gap_option = "time_limit", "mip_rel_gap"


class Baron(PyomoSolver):
    title, word, takes_sos = "BARON", "baron", False
    proves_bounds = True
    time_option, gap_option, start = "MaxTime", "EpsR", "the .bar file"


class Cbc(PyomoSolver):
    title, word, classes = "CBC", "cbc", LINEAR
    proves_bounds = True
    time_option, gap_option = "seconds", "ratioGap"


class Glpk(PyomoSolver):
    title, word, classes, takes_sos = "GLPK", "glpk", LINEAR, False
    proves_bounds = True
    time_option, gap_option, start = "tmlim", "mipgap", None


class Mosek(PyomoSolver):
    title, word, classes, takes_sos = "MOSEK", "mosek", QUADRATIC, False
    proves_bounds = True
    time_option, gap_option = "dparam.optimizer_max_time", "dparam.mio_tol_rel_gap"
