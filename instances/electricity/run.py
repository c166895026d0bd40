"""Compare estimators on London's dynamic tariff: python run.py Data_features.xlsx"""

import sys

import numpy as np
import pandas as pd
from model import DAYTIME, PERIODS, problem

import pyomo_iop as iop

if len(sys.argv) != 2:
    sys.exit(__doc__)
sheet = pd.read_excel(sys.argv[1], "DTOU_2013").dropna(subset="DateTime")
price, temperature, energy = (
    sheet[name].to_numpy(float).reshape(-1, 48) for name in ("Price", "Temperature", "mean_all")
)
weekend = (pd.to_datetime(sheet["DateTime"]).dt.day_of_week.to_numpy()[::48, None] >= 5) * 1.0
temperature, use = temperature / 10, 2 * energy
held = np.arange(len(use)) % 4 == 3
days = iop.Observations(np.hstack([price, temperature, weekend]), use)
table = iop.compare(problem, days.take(~held), ["auto", "kka", "via"], test=days.take(held))

# The regression has the same terms, and no link between the half-hours of a day.
terms = np.stack([-price, temperature, weekend * np.isin(PERIODS, DAYTIME)], axis=2)
terms = np.concatenate([terms, np.broadcast_to(np.eye(48), (len(use), 48, 48))], axis=2)
slopes = np.linalg.lstsq(np.vstack(terms[~held]), use[~held].ravel(), rcond=None)[0]
squares = ((terms @ slopes - use) ** 2).sum(axis=1)
shown = table[["response", "shifting", "warmth", "at_home", "risk", "held_out_risk"]].copy()
shown.loc["regression"] = [
    slopes[0],
    np.nan,
    *slopes[1:3],
    squares[~held].mean(),
    squares[held].mean(),
]
print(shown.to_string(float_format="{:.4f}".format, na_rep=""))
