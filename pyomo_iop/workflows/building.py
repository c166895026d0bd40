"""The public way to get an estimator as a Pyomo model."""

from __future__ import annotations

from typing import Any

from pyomo_iop import _checks
from pyomo_iop.data import Observations
from pyomo_iop.fitting.choices import refuse_integers
from pyomo_iop.fitting.job import require_plain
from pyomo_iop.fitting.minimum import calibrate
from pyomo_iop.fitting.unsolvable import usable_rows
from pyomo_iop.formulations.duality import Duality
from pyomo_iop.formulations.miqp import Miqp
from pyomo_iop.formulations.surrogates import Kka, Semiparametric, Via
from pyomo_iop.forward.arguments import bind_data
from pyomo_iop.forward.problem import ForwardProblem, model_of
from pyomo_iop.methods.registry import keywords, make_job, refuse_unknown
from pyomo_iop.methods.semiparametric import choose_points
from pyomo_iop.objectives.options import OPTIONS
from pyomo_iop.objectives.points import raw_points

FORMS = ("duality", "miqp", "semiparametric", "kka", "via")


def build_model(problem: ForwardProblem, data: Observations, form: str, **options: Any) -> Any:
    """Return the estimation problem as a plain Pyomo ``ConcreteModel``.

    The unknowns are ``model.theta[name]``, and the loss is the Expression ``model.loss``. Extend
    the model as you like, and then pass it to ``solve_model``, ``export`` or any Pyomo solver.

    Parameters
    ----------
    form : {"duality", "miqp", "semiparametric", "kka", "via"}
    **options
        ``theta`` fixes the unknowns, in every form. duality takes ``epsilon``; miqp takes
        ``big_m`` and ``complementarity``; semiparametric takes ``gamma``, ``sigma``,
        ``project`` and ``standardise``. The first two also take the options of an objective, as
        ``estimate`` does; what those leave to the data is settled by a least-squares fit.

    Examples
    --------
    >>> from pyomo_iop import synthetic
    >>> problem, data, _ = synthetic.fop_b(n=3)
    >>> build_model(problem, data, "miqp").stationarity[2, "x"].name
    'stationarity[2,x]'
    """
    model = model_of(problem)
    _checks.choice("form", form, FORMS)
    refuse_integers(model, form)
    shared = {name: options.pop(name) for name in (*OPTIONS, "infeasible") if name in options}
    data = usable_rows(model, bind_data(model, data), shared)
    job, _ = make_job(model, data, shared)
    if form in ("duality", "miqp"):
        kind = Duality if form == "duality" else Miqp
        refuse_unknown(options, [*keywords(kind), *OPTIONS], f"the form {form}")
        formulation = kind(model, data, job.objective, **options)
        calibrate(job)
        formulation.objective, formulation.pilot = job.objective, job.pilot
        return formulation.build()
    require_plain(job, form)
    theta = options.pop("theta", None)
    known = keywords(choose_points) if form == "semiparametric" else []
    refuse_unknown(options, [*known, "theta"], f"the form {form}")
    if form == "semiparametric":
        return Semiparametric(model, choose_points(job, **options), theta).build()
    return (Kka if form == "kka" else Via)(model, raw_points(model, data, form), theta).build()
