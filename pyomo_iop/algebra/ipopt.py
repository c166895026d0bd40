"""The one way to run CasADi's copy of Ipopt: in silence, and so that it can be stopped."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca

from pyomo_iop.algebra import Array

#: Ipopt's options. No iterate may leave the bounds, since a function may be undefined there.
BASIC_OPTIONS = {"sb": "yes", "print_level": 0, "bound_relax_factor": 0.0}
# CasADi's own. Its check of the inputs prints "NLP is overconstrained", which Ipopt's status says.
_QUIET = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}


class _Watch(ca.Callback):
    """Stops Ipopt after the iteration in which ``stop`` says so, or Ctrl-C raises."""

    def __init__(self, stop: Callable[[], bool]) -> None:
        super().__init__()
        self._stop = stop
        self._raised: dict[int, BaseException] = {}  # by thread
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(threading.get_ident() in self._raised or self._stop())]

    @contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        """CasADi would print a KeyboardInterrupt and swallow it, so keep that until it returns."""
        handler: Any = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(handler):
            yield
            return

        def hold(*arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                self._raised[threading.get_ident()] = error

        signal.signal(signal.SIGINT, hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            if (raised := self._raised.pop(threading.get_ident(), None)) is not None:
                raise raised from None


class EmbeddedIpopt:
    """``problem`` and ``setup`` are as for ``casadi.nlpsol``, and ``options`` are Ipopt's."""

    def __init__(
        self, problem: Any, options: dict[str, Any], stop: Callable[[], bool], **setup: Any
    ) -> None:
        self._watch = _Watch(stop)
        setup.update(_QUIET, calc_lam_p=False, no_nlp_grad=True, iteration_callback=self._watch)
        setup.update(ipopt=BASIC_OPTIONS | options)
        self._solver = ca.nlpsol("iop", "ipopt", problem, setup)

    def __call__(self, **arguments: Any) -> tuple[dict[str, Array], str]:
        """Return CasADi's results as columns, and Ipopt's status."""
        with self._watch.holding_interrupts():
            found = self._solver(**arguments)
            results = {name: value.full().reshape(-1, 1) for name, value in found.items()}
            return results, self._solver.stats()["return_status"]
