"""What the model does with awkward and bad input."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from reference import QUIET, SPACE, noisy, respond
from scipy import stats

import bayeswass as bw
from bayeswass.inference import modes

X = SPACE.sample(20, seed=3)
Y = pd.Series(respond(X))
NEW = SPACE.sample(5, seed=4)


def both(model):
    return model.fit_mle(), model.sample(**QUIET)


def test_columns_are_matched_by_name(fit):
    shuffled = NEW.assign(note="text")[["note", "mu", "x"]].set_axis(list("abcde"))
    assert fit.predict(shuffled).equals(fit.predict(NEW).set_axis(list("abcde")))
    assert fit.predict(NEW[:0]).shape == (0, 4)
    with pytest.raises(ValueError, match="lacks column 'mu'"):
        fit.predict(NEW[["x"]])


def test_series_are_aligned_or_refused():
    assert bw.WassersteinGP(X, Y[::-1]).y.equals(Y)
    with pytest.raises(ValueError, match="index of y"):
        bw.WassersteinGP(X, Y.set_axis(range(1, 21)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y.mask(Y.index == 4)}, "y is NaN or infinite in row 4"),
        ({"X": X.assign(x=X["x"].mask(X.index == 2, np.inf))}, "'x' is NaN or infinite in row 2"),
        ({"X": X.assign(site="north")}, "'site', row 0"),
        ({"X": X.assign(mu=[[1, 2]] * 20)}, "from_samples"),
        ({"y": [1, 2, 3]}, "each of the 20 runs"),
        ({"X": X[:8], "y": Y[:8], "knots": 10}, "at least 14"),
        ({"X": X[:1], "y": Y[:1]}, "Too few runs"),
        ({"kernel": "rbf"}, "'matern52'"),
        ({"trend": "cubic"}, "'linear'"),
        ({"knots": 0}, "knots"),
        ({"noise": "yes"}, "'estimate'"),
        ({"noise": -1}, "negative"),
        ({"noise": True}, "'estimate'"),
        ({"trend": bw.Trend(h={"nu": np.exp})}, "'nu'"),
        ({"trend": bw.Trend(g=lambda x: [x["x"][:3]])}, "for each run"),
        ({"trend": bw.Trend(basis=np.sin)}, "a row for each"),
        ({"X": pd.DataFrame({"x": np.arange(10_001.0)}), "y": np.zeros(10_001)}, "limit of 10,000"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bw.WassersteinGP(**{"X": X, "y": Y} | change)


def test_mistakes_in_priors_are_reported_together():
    priors = {
        "rho": "flat",
        "theta": pm.Gamma.dist([1, 2, 3], 1),
        "beta": 3,
        "noise": pm.HalfNormal.dist(),
    }
    with pytest.raises(ValueError, match=r"(?s)'rho'.*shape \(3,\).*'beta'.*noise='estimate'"):
        bw.WassersteinGP(X, Y, priors=priors)
    with pytest.raises(ValueError, match="improper"):
        bw.WassersteinGP(X, Y, priors="flat").sample()


@pytest.mark.parametrize("theta", [[1], [1, -1], {"x": 1}, np.nan])
def test_bad_theta(model, theta):
    with pytest.raises(ValueError, match="theta"):
        model.fit_mle(theta=theta)


def test_a_repeated_run_changes_nothing():
    rows = [*range(20), 3, 3, 11]
    fit = bw.WassersteinGP(X.iloc[rows], Y.iloc[rows]).fit_mle()
    plain = bw.WassersteinGP(X, Y).fit_mle()
    assert fit.predict(NEW).equals(plain.predict(NEW))
    assert fit.loo().equals(plain.loo().iloc[rows])
    assert "3 repeats" in repr(fit)


def test_runs_a_hair_apart():
    twin = pd.concat([X, X[:2].assign(x=X["x"][:2] + 1e-10)], ignore_index=True)
    for fit in both(bw.WassersteinGP(twin, respond(twin))):
        assert 0 < fit.jitter < 1e-10
        assert_allclose(fit.predict(NEW)["mean"], respond(NEW), atol=0.2)


def test_conflicting_repeats():
    twice, y = pd.concat([X, X[5:6]], ignore_index=True), [*Y, Y[5] + 0.1]
    with pytest.raises(ValueError, match=r'Rows 5, 20 .* noise="estimate"'):
        bw.WassersteinGP(twice, y)
    assert 0.01 < bw.WassersteinGP(twice, y, noise="estimate").fit_mle().noise < 0.2


@pytest.mark.parametrize("method", ["fit_mle", "fit_map", "sample"])
def test_noisy_data_get_one_warning(method):
    model = bw.WassersteinGP(*noisy(60, 0.3))
    with pytest.warns(UserWarning, match='noise="estimate"') as caught:
        getattr(model, method)(**QUIET if method == "sample" else {})
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("noise", [None, "estimate", 1e-6])
@pytest.mark.parametrize(
    "function", [lambda x, mu: 0.0, lambda x, mu: 7.3, lambda x, mu: x - mu.mean()]
)
def test_a_response_in_the_span_of_the_trend(function, noise):
    model = bw.WassersteinGP(X, respond(X, function), noise=noise)
    for fit in (*both(model), model.fit_map()):
        table = fit.predict(NEW)
        assert_allclose(table["mean"], respond(NEW, function), atol=1e-5)
        assert (table["upper"] - table["lower"]).between(0, 1e-3).all()
    assert np.isfinite(bw.compare([fit]).to_numpy()).all()


@pytest.mark.parametrize("column", ["x", "mu"])
def test_an_input_that_never_varies(column):
    same, new = (table.assign(**{column: [X[column][0]] * len(table)}) for table in (X, NEW))
    for fit in both(bw.WassersteinGP(same, respond(same), "matern52")):
        assert_allclose(fit.predict(new)["mean"], respond(new), atol=0.1)
        with pytest.warns(UserWarning, match=f"'{column}' lies far outside"):
            assert np.isfinite(fit.predict(NEW).to_numpy()).all()


def test_training_runs_are_reproduced(fit):
    table = fit.predict(fit.model.X)
    assert_allclose(table[["mean", "lower", "upper"]].T, [fit.model.y] * 3, atol=1e-6)
    assert (table["sd"] >= 0).all()


def test_extrapolation_gets_one_warning(mle):
    far = pd.concat([NEW] * 1000).assign(x=40.0, mu=[stats.norm(30, 1)] * 5000)
    with pytest.warns(UserWarning, match="'x', 'mu' lies far outside") as caught:
        assert np.isfinite(mle.predict(far).to_numpy()).all()
    assert len(caught) == 1


def test_a_stalled_optimiser_warns(model, monkeypatch):
    monkeypatch.setattr(modes, "_MOST_STEPS", 1)
    with pytest.warns(UserWarning, match="more starts"):
        model.fit_mle()


def test_a_poor_sample_gets_one_warning(model):
    with pytest.warns(UserWarning, match="effective sample size.*more draws") as caught:
        fit = model.sample(20, 1, **QUIET)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="too hopeful"):
        assert np.isfinite(fit.loo().to_numpy()).all()


def test_nothing_outside_can_change_a_model():
    table, y = X.copy(), Y.to_numpy(copy=True)
    model = bw.WassersteinGP(table, y)
    fit = model.fit_mle()
    before = fit.predict(NEW)
    for frame in (table, model.X):
        frame["x"] = 0.0
    y[:], fit.theta[:] = 0, 1
    assert fit.predict(NEW).equals(before)
    assert model.fit_mle().predict(NEW).equals(before)
