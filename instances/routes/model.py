"""Drivers cross a small town by the quickest route, as they judge it."""

import pyomo.environ as pyo

import pyomo_iop as iop

#: Each junction's place, in km.
JUNCTIONS = {
    "A": (0, 2), "B": (2, 4), "C": (2, 2), "D": (2, 0), "E": (4.5, 4.5),
    "F": (4, 2.5), "G": (4, 0.5), "H": (6, 3.5), "I": (6, 1), "J": (8, 2.5),
}  # fmt: skip
#: Each two-way road's kind.
ROADS = {
    "AB": "ring", "BE": "ring", "EH": "ring", "HJ": "ring",
    "AC": "main", "CF": "main", "FH": "main", "FI": "main", "IJ": "main",
    "AD": "lane", "DG": "lane", "GI": "lane", "BC": "lane", "CD": "lane",
    "BF": "lane", "CG": "lane", "EF": "lane", "FG": "lane", "HI": "lane",
}  # fmt: skip
KINDS, STARTS, ENDS = ["ring", "main", "lane"], "ABD", "HIJ"
#: The links that may be driven, all but those that lead west.
LINKS = {
    link: kind
    for road, kind in ROADS.items()
    for link in (road, road[::-1])
    if JUNCTIONS[link[1]][0] >= JUNCTIONS[link[0]][0]
}


def length(link):
    (x0, y0), (x1, y1) = JUNCTIONS[link[0]], JUNCTIONS[link[1]]
    return ((x1 - x0) ** 2 + (y1 - y0) ** 2) ** 0.5


m = pyo.ConcreteModel()
m.take = pyo.Var(list(LINKS), domain=pyo.Binary)
m.starts = pyo.Param(list(STARTS), mutable=True, initialize=0, within=pyo.Binary)
m.ends = pyo.Param(list(ENDS), mutable=True, initialize=0, within=pyo.Binary)
m.traffic = pyo.Param(mutable=True, initialize=0)  # from 0 at night to 1 at the peak
m.toll = pyo.Param(mutable=True, initialize=0)  # for each link of the ring road
m.pace = pyo.Var(KINDS, bounds=(0, 10))  # minutes a km on an empty road
m.delay = pyo.Var(KINDS, bounds=(0, 10))  # ... and what the peak adds
m.minutes_per_toll = pyo.Var(bounds=(0, 10))
m.pace["main"].setlb(1.2)  # the speed limit fixes the scale
m.pace["main"].setub(1.2)


@m.Constraint(list(JUNCTIONS))
def flow(m, at):
    leaving = sum(m.take[link] for link in LINKS if link[0] == at)
    arriving = sum(m.take[link] for link in LINKS if link[1] == at)
    starts, ends = m.starts[at] if at in STARTS else 0, m.ends[at] if at in ENDS else 0
    return leaving - arriving == starts - ends


def minutes(link, kind):
    driving = length(link) * (m.pace[kind] + m.traffic * m.delay[kind])
    return driving + (m.minutes_per_toll * m.toll if kind == "ring" else 0)


m.time = pyo.Objective(expr=sum(minutes(link, kind) * m.take[link] for link, kind in LINKS.items()))

problem = iop.ForwardProblem(
    m, [m.starts, m.ends, m.traffic, m.toll], [m.pace, m.delay, m.minutes_per_toll]
)
