"""Independent tasks through joblib, with a progress bar."""

from __future__ import annotations

import numbers
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

import joblib
from joblib.parallel import LokyBackend, get_active_backend
from tqdm import tqdm

from pyomo_iop._interrupts import interrupts_passed_on
from pyomo_iop.errors import OptionError

T = TypeVar("T")

_WORTH_WORKERS = 6.0  # seconds of work left at which starting processes pays
_TASKS_A_WORKER = 4
_ONE_AT_A_TIME = threading.RLock()  # CasADi's symbols are not safe across threads
_state = threading.local()


def _guarded(function: Callable[..., T], arguments: Sequence[Any]) -> T:
    with _ONE_AT_A_TIME, interrupts_passed_on():
        outer, _state.inside = getattr(_state, "inside", False), True
        try:
            return function(*arguments)
        finally:
            _state.inside = outer


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all, got {n_jobs!r}")
    return None if n_jobs is None else int(n_jobs)


def _results(
    function: Callable[..., T], tasks: Sequence[Sequence[Any]], n_jobs: int | None
) -> Iterator[T]:
    done = 0
    backend, configured = get_active_backend()
    alone = n_jobs == 1 or getattr(_state, "inside", False)
    if alone or (n_jobs is None and configured is None and isinstance(backend, LokyBackend)):
        while done < len(tasks):
            start = time.perf_counter()
            result = _guarded(function, tasks[done])
            done += 1
            ahead = (time.perf_counter() - start) * (len(tasks) - done)
            yield result
            if not alone and done > 1 and ahead > _WORTH_WORKERS:  # the first task compiles
                break
    if done == len(tasks):
        return
    count, left = n_jobs or configured or -1, tasks[done:]
    if backend.supports_return_generator:
        workers = joblib.Parallel(count, return_as="generator")
        yield from workers(joblib.delayed(_guarded)(function, task) for task in left)
        return
    # Such a backend hands back a whole list at once, so it gets a few tasks at a time.
    size = _TASKS_A_WORKER * joblib.effective_n_jobs(count)
    with joblib.Parallel(count) as workers:
        for first in range(0, len(left), size):
            some = left[first : first + size]
            yield from workers(joblib.delayed(_guarded)(function, task) for task in some)


def run_tasks(
    function: Callable[..., T],
    tasks: Sequence[Sequence[Any]],
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> Generator[T, None, None]:
    """Yield ``function(*task)`` for each task, in order.

    By default the tasks run on the backend of an enclosing ``joblib.parallel_config``; without
    one they start here, and move to all cores if they prove slow. By default the bar shows on a
    terminal, after a second.
    """
    hidden = None if progress is None else not progress
    results = _results(function, tasks, check_jobs(n_jobs))
    with tqdm(
        total=len(tasks),
        desc=label,
        disable=getattr(_state, "inside", False) or hidden,
        delay=0 if progress else 1,
        leave=False,
    ) as bar:
        try:
            for result in results:
                bar.update()
                yield result
        finally:
            with warnings.catch_warnings():  # joblib warns of the tasks that an early stop drops
                warnings.simplefilter("ignore", UserWarning)
                results.close()  # type: ignore[attr-defined]
