"""A function of theta, with its standard error by the delta method or from resamples."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.errors import IOPError, OptionError, listing
from pyomo_iop.inference.asymptotics import Covariance

_STEP = 1e-3  # of a central difference, in standard errors
_LEAST_STEP = 1e-6  # of the unknown's size, lest rounding swamp the difference
NOT_FINITE = "A value is not finite at some theta near the estimate, so it has no error."


def percentiles(values: Array, level: float) -> Array:
    """Return the two ends of each column's interval, from a row for each resample."""
    return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)


class Derived:
    """The user's function, which returns a number, a sequence, or a dict or Series of numbers.

    ``theta`` may be only the first of the estimates. ``limits`` are its lower and upper bounds, and
    the widths of its ranges.
    """

    def __init__(
        self, function: Callable[[pd.Series], Any], theta: pd.Series, limits: Sequence[Array]
    ) -> None:
        if not callable(function):
            raise OptionError(f"function must be a function of theta, got {function!r}")
        self._function, self._theta, self._limits = function, theta, limits
        first = self._call(theta.to_numpy())
        self.estimate = self._numbers(first)
        self._single = not isinstance(first, Mapping) and np.ndim(first) == 0
        self._names = list(first.keys()) if isinstance(first, Mapping | pd.Series) else None
        if self._names is not None and len(self._names) != len(self.estimate):
            raise OptionError(f"function must return one number for each name, got {first!r}")
        if not (self.estimate.size and np.isfinite(self.estimate).all()):
            raise OptionError(f"function must be finite at the estimate, got {first!r}")

    def _call(self, point: Array) -> Any:
        try:
            return self._function(pd.Series(point, self._theta.index, name="theta", copy=True))
        except KeyError as error:
            raise OptionError(f"function asks for {error}, which is not an unknown") from error
        except IOPError:
            raise
        except Exception as error:
            raise OptionError(
                "function must take theta as a Series, but with the values "
                f"{listing([f'{value:.6g}' for value in point])} it raised {error!r}"
            ) from error

    @staticmethod
    def _numbers(result: Any) -> Array:
        values = list(result.values()) if isinstance(result, Mapping) else result
        with suppress(TypeError, ValueError):
            if np.asarray(values).dtype.kind not in "USc":  # texts and complex numbers
                return np.array(values, dtype=float).ravel()
        raise OptionError(f"function must return numbers, got {result!r}")

    def at(self, points: Array) -> Array:
        """Return a row of values for each row of ``points``."""
        rows = [self._numbers(self._call(point)) for point in points]
        if any(len(row) != len(self.estimate) for row in rows):
            raise OptionError("function must return as many values at every theta")
        return np.array(rows)

    @staticmethod
    def _check_finite(values: Array) -> None:
        if not np.isfinite(values).all():
            warn(NOT_FINITE)

    def _slopes(self, errors: Array) -> Array:
        """Return the slopes, values by unknowns, from points within the unknowns' bounds."""
        theta, (lower, upper, widths) = self._theta.to_numpy(), self._limits
        steps = np.fmax(_STEP * errors, _LEAST_STEP * np.abs(theta))
        moves = np.diag(np.where(steps > 0, steps, _LEAST_STEP * widths))
        up, down = np.minimum(theta + moves, upper), np.maximum(theta - moves, lower)
        lengths = np.diag(up - down)
        return (self.at(up) - self.at(down)).T / np.where(lengths > 0, lengths, np.inf)

    def by_slopes(self, found: Covariance, level: float) -> Any:
        """A value has its unknowns' fewest degrees of freedom, and no error if one has none."""
        size = len(self._theta)
        found = found._replace(matrix=found.matrix[:size, :size])
        self._check_finite(slopes := self._slopes(found.errors))
        variances = np.einsum("vi,ij,vj->v", slopes, np.nan_to_num(found.matrix), slopes)
        involved = slopes != 0
        lacking = (involved & np.isnan(found.errors)).any(axis=1)
        errors = np.where(lacking, np.nan, np.sqrt(np.maximum(variances, 0)))
        freedom = np.where(involved, found.freedom, np.max(found.freedom)).min(axis=1)
        half = stdtrit(freedom, (1 + level) / 2) * errors
        return self._table(errors, self.estimate - half, self.estimate + half)

    def by_resamples(self, thetas: Array, level: float) -> Any:
        self._check_finite(values := self.at(thetas[:, : len(self._theta)]))
        return self._table(values.std(axis=0, ddof=1), *percentiles(values, level))

    def _table(self, errors: Array, lower: Array, upper: Array) -> Any:
        columns = {"estimate": self.estimate, "std_error": errors, "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, self._names)
        return table.iloc[0].rename(None) if self._single else table
