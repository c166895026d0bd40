"""Predict each person's other 22 choices from their first three: python three_choices.py FILE."""

import sys

import pandas as pd
from model import problem

import pyomo_iop as iop

table = pd.read_csv(sys.argv[1]).sort_values(["subject", "round"])
first = table.groupby("subject").cumcount() < 3
early, late = table[first], table[~first]

fit = iop.estimate(problem, early, random={"aversion": "lognormal"}, groups="subject")
print(fit.summary(), end="\n\n")

separate = iop.estimate_groups(problem, early, "subject")["aversion"]
alone = [problem.solve(rows, separate[who]).x for who, rows in late.groupby("subject")]
predictions = {
    "One aversion for all": iop.estimate(problem, early).predict(late),
    "A fit for each person": pd.concat(map(pd.DataFrame, alone)).to_numpy(),
    "A lognormal aversion": fit.predict(late, groups="subject"),
}
for name, predicted in predictions.items():
    print(f"{name}: {((late[['x_1', 'x_2']] - predicted) ** 2).sum(axis=1).mean():.1f}")
