"""The largest and the least of several Pyomo expressions."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr import numeric_expr as ex
from pyomo.core.expr.numvalue import is_potentially_variable, native_numeric_types

from pyomo_iop.errors import ModelError


def maximum(*terms: Any) -> Any:
    """Return the largest of some Pyomo expressions, for use in a model.

    Python's own ``max`` cannot do this, since it has to compare its arguments at once.

    Parameters
    ----------
    *terms
        Expressions or numbers; or one iterable or indexed component that holds them.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.draw = pyo.Var([1, 2], initialize={1: 3, 2: 5})
    >>> pyo.value(maximum(m.draw)), pyo.value(maximum(m.draw[1] - 4, 0))
    (5, 0)
    """
    return _extreme("maximum", terms, ex.MaxExpression, ex.NPV_MaxExpression)


def minimum(*terms: Any) -> Any:
    """Return the least of some Pyomo expressions, for use in a model; see ``maximum``."""
    return _extreme("minimum", terms, ex.MinExpression, ex.NPV_MinExpression)


def _extreme(name: str, terms: tuple[Any, ...], varying: Any, fixed: Any) -> Any:
    if len(terms) == 1 and isinstance(terms[0], IndexedComponent):
        terms = tuple(terms[0].values())
    elif len(terms) == 1 and isinstance(terms[0], Iterable) and not isinstance(terms[0], str):
        terms = tuple(terms[0])
    if not terms:
        raise ModelError(f"{name} needs at least one term")
    # A NumPy number is not yet among Pyomo's numeric types until Pyomo has met it.
    terms = tuple(term.item() if isinstance(term, np.number) else term for term in terms)
    for term in terms:
        numeric = hasattr(term, "is_numeric_type") and term.is_numeric_type()
        if type(term) not in native_numeric_types and not numeric:
            raise ModelError(
                f"{name} takes scalar expressions and numbers, or one collection of them; "
                f"got {getattr(term, 'name', None) or repr(term)}"
            )
    if len(terms) == 1:
        return terms[0]
    return (varying if any(map(is_potentially_variable, terms)) else fixed)(terms)
