"""A proved global minimum, by branching on theta alone."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_iop import _checks
from pyomo_iop._clock import OutOfTime
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import involves
from pyomo_iop.branching.linear import LinearCosts, LinearSides
from pyomo_iop.branching.quadratic import Quadratic
from pyomo_iop.branching.region import cover
from pyomo_iop.branching.simplices import Bounder
from pyomo_iop.branching.tree import Tree
from pyomo_iop.errors import NotApplicableError, OptionError, SolverError, listing
from pyomo_iop.fitting.job import Job, Outcome, nothing_found
from pyomo_iop.fitting.minimum import calibrate
from pyomo_iop.fitting.pyomo_route import local_start
from pyomo_iop.fitting.starts import given_start
from pyomo_iop.forward.convex.route import engine_of
from pyomo_iop.search import budget
from pyomo_iop.search.cells import has_pools, well_inside

GAP, _TIGHT_GAP = 1e-4, 1e-7
_MOST_DIMENSIONS, _UNITS, _NODES = 2, 50, 4000  # for a proof that was not asked for


def choose_bounder(job: Job) -> Bounder:
    """Raise ``NotApplicableError`` with the bare reason if no bound is valid."""
    model, data, space = job.model, job.data.take(job.data.weights > 0), job.model.space
    objective = job.objective
    if not objective.squared or objective.kinked:
        what = "a lasso" if objective.squared else f"the {objective.loss.name} loss"
        raise NotApplicableError(f"its bounds are for squares, and do not cover {what}")
    if objective.predictions and objective.penalties and model.jumps:
        raise NotApplicableError("a penalty has no minimum inside a cell")
    if model.observed is None:
        raise NotApplicableError("its bounds are for observed decisions, not Expressions or duals")
    if model.kkt_violation:
        raise NotApplicableError(model.kkt_violation)
    if not space.is_linear.all():
        names = listing([space.rows[k].name for k in np.flatnonzero(~space.is_linear)])
        raise NotApplicableError(f"the constraint {names} on the unknowns is nonlinear")
    if model.program.kind == "QP":
        return Quadratic(model, data, objective)
    if not model.unknown_rows.any():
        return LinearCosts(model, data, objective)
    if not involves(model.program.gradient, model.program.theta):
        return LinearSides(model, data, objective)
    raise NotApplicableError(
        f"this LP has unknowns both in {model.objective_name} and in the constraint "
        f"{model.rows_where(model.unknown_rows)}"
    )


def prove(
    job: Job, bounder: Bounder, first: Array | None, gap: float, nodes: float, solves: float
) -> Outcome:
    """Search from ``first``, within an allowance of nodes and of forward solves."""
    job.clock.stage = "branching"
    simplices = cover(job.model, bounder.data, job.clock)
    tree = Tree(bounder, np.zeros(0) if simplices is None else simplices, gap, job.clock)
    if first is not None:
        tree.offer(first[None])
    if simplices is not None and simplices.shape[1] == 1:  # Theta is a single point
        tree.offer(simplices[0])
        return Outcome(tree.theta, tree.value, "global", tree.value, {"nodes": 0})
    if simplices is not None:
        with suppress(OutOfTime):
            tree.search(nodes, solves)
    if not np.isfinite(tree.value):
        raise nothing_found(job, tree.risk.tally)
    proved = simplices is not None and tree.proved
    bound = 0.0 if simplices is None else tree.bound
    status = "global" if proved else "limit"
    return Outcome(tree.theta, tree.value, status, bound, {"nodes": tree.nodes})


def _cheap_proof(job: Job, first: Array, gap: float) -> Outcome | None:
    """Branch within a budget, if Theta has so few dimensions that this may finish."""
    model, space = job.model, job.model.space
    solves = budget.solves(model, _UNITS)
    needed = 10**space.dimension * job.data.n if space.dimension <= _MOST_DIMENSIONS else np.inf
    if model.network and solves >= needed:  # the bounds need multipliers, and so the LP's solves
        solves = _UNITS * budget.UNIT / engine_of(model).effort
    small = solves >= needed
    if model.discrete or job.clock.stopped or not (small and space.bounded):
        return None
    try:
        proof = prove(job, choose_bounder(job), first, gap, _NODES, solves)
    except (NotApplicableError, SolverError):  # the second: no theta so far has a finite risk
        return None
    if model.jumps and proof.status == "global":
        proof.details["off_ties"] = True
    if has_pools(model) and not (np.array_equal(proof.theta, first) and gap == GAP):
        with suppress(OutOfTime):
            proof.theta = well_inside(job.risk(), space, proof.theta, job.clock, job.rng())
    return proof


def propose(job: Job, start: Any) -> Outcome | None:
    """With one unknown in a linear cost, branching is quicker than a search from several starts.

    It may end with no proof, and then the search is needed after all.
    """
    model = job.model
    steady = model.convexity.strict or model.program.kind == "LP"
    if model.space.dimension != 1 or job.objective.estimated or not steady:
        return None
    if model.kkt_violation or model.unknown_rows.any():
        return None
    return _cheap_proof(job, given_start(model, start), _TIGHT_GAP)


def improve(job: Job, local: Outcome) -> Outcome | None:
    """Return a local minimum with a bound, or a better one; None if no bound is cheap."""
    if (proof := _cheap_proof(job, local.theta, GAP)) is None:
        return None
    status = "global" if proof.status == "global" else local.status
    details = local.details | proof.details
    return replace(proof, status=status, details=details, warnings=local.warnings)


def run(job: Job, *, gap: float = GAP, max_nodes: int = 500_000, start: Any = None) -> Outcome:
    gap, max_nodes = _checks.non_negative("gap", gap), _checks.count("max_nodes", max_nodes)
    if gap >= 1:
        raise OptionError(f"gap must be below 1, got {gap}")
    job.model.space.require_bounded("branch_and_bound")
    try:
        bounder = choose_bounder(job)
        if job.objective.estimated:
            calibrate(job, start)
            bounder = choose_bounder(job)
        few = job.model.space.dimension <= bounder.searches_alone
        first = given_start(job.model, start) if few else local_start(job, start)
        outcome = prove(job, bounder, first, gap, max_nodes, np.inf)
    except NotApplicableError as error:
        other = (
            "duality" if job.model.kkt_violation or job.objective.loss.degree is None else "miqp"
        )
        raise NotApplicableError(
            f"branch_and_bound has no valid bound here: {error}. For a global answer use SCIP, "
            f"with method={other!r} and solver='scip'. least_squares and enumeration apply too."
        ) from error
    if outcome.status == "limit" and not job.clock.stopped:
        full = outcome.details["nodes"] >= max_nodes
        cause = f"max_nodes = {max_nodes:,}" if full else "the precision of the forward solves"
        outcome.warnings.append(f"Stopped by {cause}.")
    return outcome
