"""Write simulated.csv: 1,000 setpoints at theta = (3, -5), with noise of one degree."""

from pathlib import Path

import pandas as pd

import pyomo_iop as iop

data = iop.synthetic.fop_s(1000, theta=(3, -5), noise=1).data
table = pd.DataFrame({"u": data.u[:, 0], "x": data.y[:, 0]}).round(1)
iop.write_csv(table, Path(__file__).with_name("simulated.csv"))
