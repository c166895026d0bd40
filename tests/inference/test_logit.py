"""The conditional logit against statsmodels, on the travel modes of Greene and Hensher."""

import numpy as np
import pyomo.environ as pyo
import pytest
from discrete import pick

import pyomo_iop as iop

sm = pytest.importorskip("statsmodels.api")


def fitted(traits, chosen, weights=None, **options):
    """``traits`` is by row, option and trait. Utilities are minus the costs."""
    count, size = traits.shape[1:]
    problem = pick(1, count, traits=size, theta=(None, None)).problem
    data = iop.Observations(-traits.reshape(len(traits), -1), chosen, weights)
    return iop.estimate(problem, data, "logit", **options)


@pytest.fixture(scope="module")
def trips():
    table = sm.datasets.modechoice.load_pandas().data
    modes = [table["mode"] == mode for mode in (1, 2, 3)]
    traits = np.column_stack([*modes, table["gc"], table["ttme"], table["hinc"] * modes[0]])
    return table, traits.astype(float).reshape(-1, 4, 6), table["choice"].to_numpy().reshape(-1, 4)


def test_estimates_errors_and_probabilities(trips):
    table, traits, chosen = trips
    model = sm.ConditionalLogit(table["choice"], traits.reshape(-1, 6), groups=table["individual"])
    theirs, ours = model.fit(method="newton", disp=False), fitted(traits, chosen)
    assert ours.theta.to_numpy() == pytest.approx(theirs.params.to_numpy(), rel=1e-6)
    assert ours.standard_errors("classical").to_numpy() == pytest.approx(theirs.bse, rel=1e-4)
    assert ours.log_likelihood == pytest.approx(theirs.llf, rel=1e-10)
    odds = np.exp(traits @ theirs.params.to_numpy())
    chances = ours.probabilities(-traits.reshape(len(traits), -1))
    assert chances == pytest.approx(odds / odds.sum(axis=1, keepdims=True), abs=1e-6)
    assert ours.warnings == []


def test_clustered_errors_and_weights_of_a_binary_logit(trips):
    table, traits, chosen = trips
    x, flies, income = traits[:, 0, [0, 3, 4]], chosen[:, 0], table["hinc"].to_numpy()[::4]
    pair = np.stack([x, 0 * x], axis=1), np.column_stack([flies, 1 - flies])
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": income.astype(int)}}
    theirs = sm.Logit(flies, x).fit(disp=False, **clusters)
    assert fitted(*pair).standard_errors(clusters=income).to_numpy() == pytest.approx(theirs.bse)
    counts = 1 + np.arange(len(x)) % 3
    theirs = sm.Logit(flies.repeat(counts), x.repeat(counts, axis=0)).fit(disp=False)
    assert fitted(*pair, counts).standard_errors("classical").to_numpy() == pytest.approx(
        theirs.bse
    )


def test_separation_names_its_unknown(trips):
    _, traits, chosen = trips
    marked = chosen * (np.arange(len(chosen)) < 5)[:, None]
    traits = np.dstack([traits, marked])
    fit, rest = fitted(traits, chosen), fitted(traits[5:, :, :6], chosen[5:])
    assert [text[:31] for text in fit.warnings][:1] == ["Perfect separation in theta[6]:"]
    with pytest.warns(iop.IOPWarning, match=r"No standard error for theta\[6\]"):
        errors = fit.standard_errors("classical").to_numpy()
    assert errors[:6] == pytest.approx(rest.standard_errors("classical"), rel=1e-4)
    assert fitted(traits, chosen, ridge=1e-3).warnings == []


def test_a_constant_for_every_option_is_not_identified(trips):
    _, traits, chosen = trips
    fit = fitted(np.dstack([traits, 1 - traits[:, :, :3].sum(axis=2)]), chosen)
    assert fit.diagnostics.undetermined == ["theta[0]", "theta[1]", "theta[2]", "theta[6]"]
    assert "changes no probability" in " ".join(fit.warnings)


def test_too_many_options_are_refused():
    m = pyo.ConcreteModel()
    m.x, m.theta = pyo.Var(range(30), domain=pyo.Binary), pyo.Var()
    m.cost = pyo.Objective(expr=m.theta * sum(m.x.values()))
    with pytest.raises(iop.NotApplicableError, match="too many.*fenchel_young"):
        iop.estimate(
            iop.ForwardProblem(m, [], [m.theta]), iop.Observations(None, [[1] * 30]), "logit"
        )
