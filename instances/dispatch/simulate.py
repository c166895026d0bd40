"""Write simulated.csv: 30 hours at fuel costs of 25, 45 and 70, with noise of 0.3 GW."""

from pathlib import Path

import numpy as np
import pandas as pd
from model import problem

import pyomo_iop as iop

rng = np.random.default_rng(0)
u = rng.uniform([3, 0, 40], [10, 80, 100], (30, 3)).round(1)
y = problem.solve(u, [25, 45, 70]).x[:, :3] + rng.normal(0, 0.3, (30, 3))
table = pd.DataFrame(np.hstack([u, y]), columns=problem.input_names + problem.observed_names)
iop.write_csv(table.round(2), Path(__file__).with_name("simulated.csv"))
