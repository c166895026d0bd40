"""Fit US food demand: python run.py Blanciforti86.txt.gz"""

import sys

import numpy as np
from model import build

import pyomo_iop as iop

if len(sys.argv) != 2:
    sys.exit(__doc__)
columns = [f"{kind}Food{k}" for kind in "px" for k in range(1, 5)]
table = iop.read_columns(sys.argv[1], columns).dropna().to_numpy()
prices, spending = table[:, :4] / 100, table[:, 4:]
data = iop.Observations(np.column_stack([prices, spending.sum(axis=1)]), spending / prices)
fit = iop.estimate(build(data.y.min(axis=0).tolist()), data)
print(fit.summary())
