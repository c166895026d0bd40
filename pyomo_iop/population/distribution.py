"""How an agent's theta follows from independent standard normal numbers z.

Each drawn unknown, or its log, is ``location + scale * e``, where e is a standard normal that is
cut to the unknown's bounds, and has the same quantile as z. Theta's other inequalities are *walls*:
the population is what lies within them. A linear equality makes one random unknown *follow* from
the others.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from pyomo_iop import _checks
from pyomo_iop._names import component_of
from pyomo_iop.algebra import Array
from pyomo_iop.errors import OptionError, listing, near_matches
from pyomo_iop.problem.space import ParameterSpace

SHAPES = ("normal", "lognormal")
MOST_RANDOM = 10
_UNFELT = 9.0  # deviations beyond a draw: a bound so far away changes none of its digits
_ENDLESS = 1e6  # deviations; stands for a missing bound, so that zero times it is zero
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class Parameters(NamedTuple):
    """What is estimated. ``centre`` has every unknown, and holds the drawn ones' locations."""

    centre: Array
    scale: Array
    log_noise: Array

    @property
    def vector(self) -> Array:
        return np.concatenate(self)

    def like(self, vector: Array) -> Parameters:
        """Cut a vector into parts of these sizes."""
        return Parameters(*np.split(vector, np.cumsum([len(self.centre), len(self.scale)])))


class Draws(NamedTuple):
    """``theta`` is ``(agents, unknowns, nodes)``, and the rest ``(agents, drawn, nodes)``.

    With t a drawn unknown or its log, the last three are the slopes of t at a fixed z.
    """

    theta: Array
    standard: Array  # e
    by_z: Array
    by_location: Array
    by_scale: Array


def read_random(given: Any, names: list[str]) -> dict[str, str]:
    """Return the shape of each random unknown, in the model's order. An entry's own shape wins."""
    if not isinstance(given, Mapping):
        alone = isinstance(given, str) or hasattr(given, "ctype") or not isinstance(given, Iterable)
        pairs = [(key, "normal") for key in ([given] if alone else given)]
    else:
        pairs = list(given.items())
    wanted = {str(getattr(key, "name", key)): shape for key, shape in pairs}
    shapes = {}
    for key in sorted(wanted, key=lambda key: key in names):
        if not (members := [name for name in names if key in (name, component_of(name))]):
            hint = near_matches(key, names)
            raise OptionError(f"random names {key!r}, which is not an unknown.{hint}")
        shapes.update(dict.fromkeys(members, _checks.choice("distribution", wanted[key], SHAPES)))
    if not 0 < len(shapes) <= MOST_RANDOM:
        raise OptionError(
            f"random must name from 1 to {MOST_RANDOM} unknowns, got {len(shapes)}. "
            "estimate_groups fits any number, for each group by itself."
        )
    return {name: shapes[name] for name in names if name in shapes}


def _log_density(e: Array) -> Array:
    return -(e**2) / 2 - _LOG_ROOT_TWO_PI


def _held_by_rows(space: ParameterSpace) -> Array:
    """Flag the unknowns that each of Theta's rows holds: ``(rows, unknowns)``."""
    theta, flags = ca.SX.sym("theta", space.size), np.zeros((len(space.rows), space.size), bool)
    if first := len(space.written):
        flags[ca.jacobian(space.function(theta), theta).sparsity().get_triplet()] = True
    for matrix in space.matrices:
        flags[first : first + len(matrix.rows), matrix.places.ravel()] = True
        first += len(matrix.rows)
    return flags


class Population:
    """The random unknowns of a Theta.

    Attributes
    ----------
    random, drawn, followers : arrays
        Positions among the unknowns.
    logs : array
        Flags for the unknowns that are lognormal.
    moves : array
        ``(drawn, unknowns)``: how theta changes with each drawn unknown.
    """

    def __init__(self, space: ParameterSpace, shapes: Mapping[str, str]) -> None:
        self.space, self.shapes, names = space, dict(shapes), np.array(space.names)
        self.random = np.flatnonzero([name in shapes for name in space.names])
        self.logs = np.array([shapes.get(name) == "lognormal" for name in space.names])
        if signed := names[self.logs & (space.lower < 0)].tolist():
            raise OptionError(
                f"a lognormal unknown is positive, but Theta lets {listing(signed)} be negative. "
                "Give it a lower bound of zero or more, with a minus sign in the model if its "
                "effect is negative, or make it 'normal'."
            )
        if fixed := names[self.random[(space.upper <= space.lower)[self.random]]].tolist():
            raise OptionError(f"{listing(fixed)} cannot be random: Theta leaves it a single value")
        self._holds = _held_by_rows(space)
        self._split()

    def _split(self) -> None:
        """Let each equality determine the last random unknown that it can."""
        space, random = self.space, self.random
        tying = space.equality & self._holds[:, random].any(axis=1)
        if curved := [space.rows[k].name for k in np.flatnonzero(tying & ~space.is_linear)]:
            raise OptionError(
                f"random unknowns cannot be drawn on the nonlinear equality {listing(curved)}. "
                "Solve it for one unknown in the model, or normalise with a linear equality."
            )
        matrix = space.matrix[tying[space.is_linear]] * space.width
        matrix /= np.abs(matrix).max(axis=1, keepdims=True)
        followers: list[int] = []
        for k in random[::-1].tolist() if tying.any() else []:
            if np.linalg.matrix_rank(matrix[:, [*followers, k]]) > len(followers):
                followers.append(k)
        self.followers = np.array(followers, dtype=int)
        self.drawn = np.setdiff1d(random, self.followers)
        self.moves = np.eye(space.size)[self.drawn]
        if not followers:
            return
        shares = -np.linalg.lstsq(matrix[:, followers], matrix[:, self.drawn], rcond=None)[0].T
        if pinned := [space.names[k] for k in self.followers[~shares.round(12).any(axis=0)]]:
            raise OptionError(
                f"{listing(pinned)} cannot differ between groups while the other unknowns of its "
                "equality are shared. Make one more of them random, or fix a shared one instead."
            )
        self.moves[:, followers] = shares * space.width[followers] / space.width[self.drawn, None]

    def without(self, flags: Array) -> Population:
        """Return the population in which the flagged drawn unknowns have no spread."""
        other = copy.copy(self)
        other.drawn, other.moves = self.drawn[~flags], self.moves[~flags]
        return other

    @property
    def varying(self) -> Array:
        """Flags for the unknowns that differ between agents."""
        return np.asarray(self.moves.any(axis=0))

    @property
    def _walls(self) -> Array:
        """Flags for the rows of Theta that a draw may break, although it keeps its bounds."""
        mere_bounds = self.space.is_linear & (self._holds.sum(axis=1) == 1)
        return self._holds[:, self.varying].any(axis=1) & ~mere_bounds

    @property
    def walled(self) -> bool:
        return bool(self._walls.any())

    @property
    def shared_in_walls(self) -> bool:
        """Whether some wall moves with a shared unknown."""
        return bool(self._holds[self._walls][:, ~self.varying].any())

    def inside(self, theta: Array) -> Array:
        """Flag the draws that are within the walls: ``(agents, nodes)``."""
        if not self.walled:
            return np.ones(theta[:, 0].shape, dtype=bool)
        points = theta.swapaxes(1, 2).reshape(-1, self.space.size)
        return self.space.contains(points).reshape(len(theta), -1)

    def logged(self, values: Array, which: Array) -> Array:
        """Take the logs of the lognormal ones among some unknowns, which the last axis counts."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.logs[which], np.log(values), values)

    def location(self, at: Parameters) -> Array:
        return self.logged(at.centre[self.drawn], self.drawn)

    @property
    def limits(self) -> Array:
        """The bounds of the drawn unknowns or their logs: ``(2, drawn)``."""
        return self.logged(
            np.array([self.space.lower, self.space.upper])[:, self.drawn], self.drawn
        )

    def _ends(self, at: Parameters) -> Array:
        return np.clip((self.limits - self.location(at)) / at.scale, -_ENDLESS, _ENDLESS)

    def draw(self, at: Parameters, z: Array) -> Draws:
        """With a and b the ends, and F the normal distribution, F(e) = F(a) F(-z) + F(b) F(z)."""
        e, by_z, by_location, by_scale = z.copy(), np.ones(z.shape), np.ones(z.shape), z.copy()
        for j, (a, b) in enumerate(self._ends(at).T):
            own = z[:, j]
            if min(-a, b) > np.abs(own).max(initial=0.0) + _UNFELT:
                continue
            below, above = log_ndtr(own), log_ndtr(-own)
            left = np.logaddexp(log_ndtr(a) + above, log_ndtr(b) + below)
            right = np.logaddexp(log_ndtr(-a) + above, log_ndtr(-b) + below)
            cut = np.sign(left - right) * -ndtri_exp(np.minimum(left, right))  # by the small tail
            e[:, j] = cut = np.clip(cut, a, b)
            density = _log_density(cut)
            by_a, by_b = (
                np.exp(_log_density(end) + p - density) for end, p in [(a, above), (b, below)]
            )
            by_z[:, j] = (ndtr(b) - ndtr(a)) * np.exp(_log_density(own) - density)
            by_location[:, j], by_scale[:, j] = 1 - by_a - by_b, cut - a * by_a - b * by_b
        values, logs = self.location(at)[:, None] + at.scale[:, None] * e, self.logs[self.drawn]
        values[:, logs] = np.exp(values[:, logs])
        space, drawn = self.space, self.drawn
        values = np.clip(values, space.lower[drawn, None], space.upper[drawn, None])  # rounding
        theta = np.tile(at.centre[:, None], (len(z), 1, z.shape[2]))
        if self.followers.size:
            theta += self.moves.T @ (values - at.centre[drawn, None])
        theta[:, drawn] = values
        return Draws(theta, e, by_z * at.scale[:, None], by_location, by_scale)

    def z_of(self, at: Parameters, t: Array) -> Array:
        """Invert ``draw``, for drawn unknowns or their logs that are ``(agents, drawn)``."""
        (a, b), e = self._ends(at), (t - self.location(at)) / at.scale

        def log_share(end: Array, e: Array) -> Array:
            between = log_ndtr(e) + np.log1p(-np.exp(log_ndtr(end) - log_ndtr(e)))
            return between - np.log(ndtr(b) - ndtr(a))

        with np.errstate(all="ignore"):
            left, right = log_share(a, e), log_share(-b, -e)
            return np.sign(left - right) * -ndtri_exp(np.minimum(left, right))

    def density_slopes(self, at: Parameters, standard: Array) -> tuple[Array, Array]:
        """Return the slopes of a draw's log-density in the locations and scales, at a fixed t."""
        (a, b), scale = self._ends(at), at.scale[:, None]
        at_a, at_b = np.exp(_log_density(np.array([a, b]))) / (ndtr(b) - ndtr(a))
        mean, square = at_a - at_b, 1 + a * at_a - b * at_b
        return (standard - mean[:, None]) / scale, (standard**2 - square[:, None]) / scale

    def rates(self, values: Array) -> Array:
        """Return the slope in t of each drawn unknown, given ``(..., unknowns, nodes)``."""
        return np.where(self.logs[self.drawn, None], values[..., self.drawn, :], 1.0)
