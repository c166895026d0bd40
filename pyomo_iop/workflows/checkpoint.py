"""The file from which ``estimate_groups`` resumes. docs/scaling.md has its format."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_iop._files import as_path, atomic_path, check_target, parse_json, read_stored
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError, OptionError, listing
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.signature import difference, signature
from pyomo_iop.results.storage import plain

FORMAT, VERSION = "pyomo_iop.groups", 1


class Result(NamedTuple):
    """One group's estimate; ``group`` counts the groups in the order of their first rows."""

    group: int
    theta: list[float]
    risk: float
    status: str
    message: str
    errors: list[float] | None = None


def _digest(data: Observations, codes: Array) -> str:
    table = np.column_stack([codes, data.weights, data.u, np.nan_to_num(data.y, nan=np.inf)])
    return hashlib.sha256((table + 0.0).astype("<f8").tobytes()).hexdigest()


def is_of(path: str | os.PathLike[str], data: Observations, codes: Array) -> bool:
    """Whether there is a checkpoint of exactly these rows and groups."""
    try:
        header = (
            parse_json(read_stored(path).partition(b"\n")[0]) if check_target(as_path(path)) else {}
        )
        return bool(header["data"] == _digest(data, codes))
    except (KeyError, TypeError, ValueError):
        return False


class Checkpoint:
    """A header line that says what is being fitted, and then a line for each finished group."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        model: Model,
        data: Observations,
        codes: Array,
        settings: Mapping[str, Any],
    ) -> None:
        self._path, self._model = as_path(path), model
        try:
            stored = plain(settings)
        except TypeError as error:
            raise OptionError(
                f"with a checkpoint, options must be plain values: {error}"
            ) from error
        self._header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "settings": stored}
        self._header.update(data=_digest(data, codes), problem=plain(signature(model)))
        #: Whether the file is from the first release, whose ``auto`` always minimised the risk.
        self.names_no_objective = False

    def _difference(self, header: Mapping[str, Any]) -> str | None:
        """Say how the run of that header differs from this one."""
        if problem := difference(header["problem"], self._model):
            return f"a different problem ({problem})"
        if header["data"] != self._header["data"]:
            return "different data"
        then, now = dict(header["settings"]), self._header["settings"]
        self.names_no_objective = "objective" in now and "objective" not in then
        if self.names_no_objective:
            then["objective"] = now["objective"]
        names = [name for name in then | now if then.get(name) != now.get(name)]
        return f"different settings ({listing(names)})" if names else None

    def _check(self, line: bytes) -> None:
        try:
            header = parse_json(line)
            ours, version = header["format"] == FORMAT, header["version"]
            if ours and version == VERSION:
                cause = self._difference(header)
        except (KeyError, TypeError, ValueError):
            ours = False
        if not ours:
            raise DataError(f"{self._path} exists and is not a checkpoint. Give another path.")
        if version != VERSION:
            raise DataError(
                f"{self._path} has format version {version!r}, and this release reads version "
                f"{VERSION}. Upgrade pyomo_iop."
            )
        if cause:
            raise DataError(
                f"{self._path} is the checkpoint of a run with {cause}. Delete it, or give "
                "another path."
            )

    def open(self) -> dict[int, Result]:
        """Return the groups that are done, after starting the file if there is none."""
        lines = read_stored(self._path).splitlines() if check_target(self._path) else []
        if not lines:
            with atomic_path(self._path) as temporary:
                temporary.write_text(json.dumps(self._header), "utf-8")
            return {}
        self._check(lines[0])
        done = {}
        for line in lines[1:]:
            try:
                row = Result(**parse_json(line))
                theta = np.array(row.theta, dtype=float).reshape(self._model.space.size)
                if row.errors is not None:
                    errors = np.array(row.errors, dtype=float).reshape(len(theta))
                    row = row._replace(errors=errors.tolist())
                done[row.group] = row._replace(theta=theta.tolist(), risk=float(row.risk))
            except (TypeError, ValueError):  # cut short by an interruption; it is fitted again
                continue
        return done

    def add(self, results: list[Result]) -> None:
        # The line break comes first, so that a line that was cut short spoils no other.
        lines = ({k: v for k, v in row._asdict().items() if v is not None} for row in results)
        text = "".join("\n" + json.dumps(plain(line)) for line in lines)
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OptionError(f"cannot write {self._path}: {error.strerror}") from error
