"""A decision that is given as the label of what was chosen becomes a 0/1 column for each label."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop.data.arrays import Block, as_block
from pyomo_iop.data.files.numbers import has_value, is_number
from pyomo_iop.data.label_text import label_texts, natural_order
from pyomo_iop.data.names import spelling
from pyomo_iop.errors import DataError

_MOST_CELLS = 2**27  # a gigabyte of zeros and ones


class Choice(NamedTuple):
    """A column of labels, whose 0/1 columns start at the position ``first`` of y."""

    column: Any
    first: int
    labels: list[str]


def option_codes(texts: np.ndarray) -> tuple[np.ndarray, list[str]] | None:
    """Return a code for each text, NaN for "", and the labels; None unless they are words.

    Text beside numbers is a fault in a column of numbers.
    """
    codes, distinct = pd.factorize(pd.Series(texts, dtype=object).mask(texts == ""))
    labels = distinct.tolist()
    words = (text for text in labels if text[0].isalpha() and not is_number(text))
    if all(word.lower() in ("inf", "infinity") for word in words) or any(map(has_value, labels)):
        return None
    return np.where(codes < 0, np.nan, codes), labels


def as_decisions(role: str, data: Any) -> Block:
    """Like ``as_block``, but a column of labels is held as codes into the block's ``options``."""
    try:
        return as_block(role, data)
    except DataError:
        labelled = isinstance(data, (pd.Series, pd.DataFrame))
        cells = data.tolist() if isinstance(data, np.ndarray) else data  # None where it is masked
        if not labelled and np.array(cells, dtype=object).ndim not in (1, 2):
            raise
        frame = pd.DataFrame(data if labelled else np.array(cells, dtype=object)).copy()
        options = {}
        for j in range(frame.shape[1]):
            column = frame.iloc[:, j]
            is_text = all(isinstance(cell, str) for cell in column.dropna())
            if is_text and (found := option_codes(label_texts(column))):
                frame.isetitem(j, found[0])
                options[j] = found[1]
        if not options:
            raise
    if not labelled or (isinstance(data, pd.Series) and data.name is None):
        frame.columns = [role] if frame.shape[1] == 1 else [f"column {j}" for j in frame.columns]
    return replace(as_block(role, frame), options=options)


def one_hot(block: Block) -> tuple[Block, tuple[Choice, ...]]:
    """Replace each column of codes by a column for each of its labels."""
    if not block.options:
        return block, ()
    assert block.names is not None
    parts, choices = [], []
    names: list[Any] = []
    for j, name in enumerate(block.names):
        values = block.values[:, [j]]
        if j not in block.options:
            parts.append(values)
            names.append(name)
            continue
        labels = block.options[j]
        if len(labels) * len(values) > _MOST_CELLS:
            raise DataError(
                f"column {name!r} of {block.role} holds text such as {labels[0]!r}, with "
                f"{len(labels):,} different labels: too many for the options of a choice"
            )
        order = sorted(range(len(labels)), key=lambda k: natural_order(labels[k]))
        choices.append(Choice(name, len(names), [labels[k] for k in order]))
        parts.append(np.where(np.isnan(values), np.nan, values == order))
        names += [f"{spelling(name)}[{label}]" for label in choices[-1].labels]
    return replace(block, values=np.hstack(parts), names=names, options={}), tuple(choices)
