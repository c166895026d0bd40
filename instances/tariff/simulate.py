"""Write simulated.csv: 90 days of a trial with random prices, read by a noisy meter."""

from pathlib import Path

import numpy as np
import pandas as pd
from model import problem

import pyomo_iop as iop

HABIT = [0.5, 0.4, 0.5, 1.3, 1.2, 0.9, 0.9, 1.2, 2.8, 3.0, 1.7, 0.9]
TRUTH = [20, 3, 0.04, *HABIT]  # rigidity, need, heating

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    u = rng.uniform([8, 15, 25, 0], [25, 30, 50, 15], (90, 4)).round(1)
    use = problem.solve(u, TRUTH).x + rng.normal(0, 0.25, (90, len(HABIT)))
    table = pd.DataFrame(np.c_[u, use], columns=problem.input_names + problem.observed_names)
    iop.write_csv(table.round(2), Path(__file__).with_name("simulated.csv"))
