"""Write simulated.csv: 60 days at a start-up cost of 4,000 and fuel at 50, with noise of 5 MW."""

from pathlib import Path

import numpy as np
import pandas as pd
from model import problem

import pyomo_iop as iop

rng = np.random.default_rng(0)
prices = (np.array([35, 55, 50, 42, 60, 45]) + rng.normal(0, 10, (60, 6))).round(1)
metered = problem.solve(prices, [4000, 50]).x[:, -6:] + rng.normal(0, 5, (60, 6))
columns = problem.input_names + problem.observed_names
table = pd.DataFrame(np.hstack([prices, metered]), columns=columns)
iop.write_csv(table.round(1), Path(__file__).with_name("simulated.csv"))
