"""Evaluation of a CasADi function on many columns, with no Python loop over the columns."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.sparse_batch import SparseBatch
from pyomo_iop.algebra.tape import NUMPY, Tape, column, entries, held

# From this many cases on, one NumPy call per instruction beats CasADi's interpreter.
_VECTORISE_FROM = 150
# ... but to list more instructions in Python takes seconds, which few cases at a time never repay.
_MOST_LISTED = 50_000
# With more inputs, the search for common subexpressions takes longer than it is likely to save.
_MOST_SEARCHED = 400
# With more instructions, a call from Python costs nothing beside one case.
_LARGE = 5000


class Mapped:
    """A function applied to each row of C-ordered arrays inside CasADi, without copies.

    The first ``shared`` arguments are the same for every case, and are passed once.
    """

    def __init__(self, function: ca.Function, shared: int = 0) -> None:
        self._function = function
        self._shared = shared
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]
        large = function.is_a("SXFunction") and function.n_instructions() > _LARGE
        self._most_doublings = 0 if large else 8
        self._buffers: dict[tuple[int, int], tuple[Any, Any]] = {}

    def _buffer(self, block: int) -> tuple[Any, Any]:
        """Return this thread's means of evaluating that many cases."""
        key = threading.get_ident(), block
        if key not in self._buffers:
            function = self._function
            if block > 1:
                once = [k < self._shared for k in range(function.n_in())]
                function = function.map(block, once) if self._shared else function.map(block)
            self._buffers[key] = function.buffer()
        return self._buffers[key]

    def __call__(self, inputs: Sequence[Array], cases: int) -> list[Array]:
        arguments: list[Any] = [np.ascontiguousarray(array, dtype=float) for array in inputs]
        results: list[Any] = [np.empty((cases, size)) for size in self._sizes]
        done = 0
        while done < cases:
            block = 1 << min((cases - done).bit_length() - 1, self._most_doublings)
            buffer, evaluate = self._buffer(block)
            while cases - done >= block:
                rows = slice(done, done + block)
                for k, array in enumerate(arguments):
                    if array.size:
                        buffer.set_arg(k, memoryview(array if k < self._shared else array[rows]))
                for k, array in enumerate(results):
                    if array.size:
                        buffer.set_res(k, memoryview(array[rows]))
                evaluate()
                done += block
        return results


class Kernel:
    """Columns of expressions as a function of columns of symbols.

    Each argument has shape ``(size, *cases)``, and the case axes broadcast.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        dense = [ca.densify(ca.vec(output)) for output in outputs]
        self._inputs, self._outputs = list(inputs), dense
        # One packed argument and one packed result keep the cost of a small call low.
        self._options = {"cse": sum(part.numel() for part in inputs) <= _MOST_SEARCHED}
        packed = ca.Function("kernel", [ca.vcat(inputs)], [ca.vcat(dense)], self._options)
        self._packed = Mapped(packed)
        self._sizes = [output.numel() for output in dense]
        self._ends = np.cumsum(self._sizes).tolist()
        self.operations: int = packed.n_instructions()

    @cached_property
    def _tape(self) -> Tape:
        return Tape(ca.Function("kernel", self._inputs, self._outputs, self._options))

    @cached_property
    def _read(self) -> list[Array]:
        """For each argument, the positions of the entries on which the results depend."""
        flags = held(column(self._outputs), column(self._inputs))
        ends = np.cumsum([part.numel() for part in self._inputs])
        return [np.flatnonzero(part) for part in np.split(flags, ends[:-1])]

    def _same_for_all(self, arguments: Sequence[Array]) -> bool:
        """Whether the cases differ only in what is not read, as trips on one network's costs do."""
        pairs = list(zip(arguments, self._read, strict=True))
        return all((some[read, -1] == some[read, 0]).all() for some, read in pairs) and all(
            (some[read] == some[read, :1]).all() for some, read in pairs
        )

    def __call__(self, *arguments: Array) -> list[Array]:
        shape = arguments[0].shape[1:]
        if any(argument.shape[1:] != shape for argument in arguments):
            shape = np.broadcast_shapes(*(argument.shape[1:] for argument in arguments))
        cases = math.prod(shape)
        may_share = self.operations > _LARGE and len(shape) == 1 and cases > 1
        if may_share and self._same_for_all(arguments):
            first = self(*(argument[:, :1] for argument in arguments))
            return [result.repeat(cases, axis=1) for result in first]
        if cases >= _VECTORISE_FROM and self.operations <= _MOST_LISTED:
            outputs = [np.empty((size, *shape)) for size in self._sizes]
            with np.errstate(all="ignore"):
                return self._tape.run(NUMPY, arguments, outputs)
        width = sum(len(argument) for argument in arguments)
        packed = np.empty((cases, width))
        view, start = packed.T.reshape(width, *shape), 0
        for argument in arguments:
            view[start : start + len(argument)] = argument
            start += len(argument)
        result = self._packed([packed], cases)[0].T.copy().reshape(self._ends[-1], *shape)
        return [result[end - size : end] for size, end in zip(self._sizes, self._ends, strict=True)]


class SparseKernel:
    """A sparse matrix of expressions, for many cases at once."""

    def __init__(self, inputs: Sequence[ca.SX], matrix: ca.SX) -> None:
        self.shape = matrix.shape
        self.rows, self.columns = (np.array(i, dtype=int) for i in matrix.sparsity().get_triplet())
        self._kernel = Kernel(inputs, [entries(matrix)])

    def entries(self, *arguments: Array) -> SparseBatch:
        return SparseBatch(self.shape, self.rows, self.columns, self._kernel(*arguments)[0])

    def __call__(self, *arguments: Array) -> Array:
        """Return a dense ``(rows, columns, cases)`` array."""
        return self.entries(*arguments).dense()
