"""Comparison, Sobol indices and suggested runs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import QUIET, SPACE, noisy, respond
from scipy import integrate, stats

import bayeswass as bw
from bayeswass.simulators import function_i
from bayeswass.studies.acquisition import log_improvement


def test_scores_by_their_definitions(mle, posterior):
    X, y = noisy(50, 0.05, seed=5)
    scores = bw.compare({"a": mle, "b": posterior}, X, pd.Series(y)[::-1], level=0.8)
    mean, _, lower, upper = mle.predict(X, 0.8).to_numpy().T
    penalty = 10 * ((lower - y) * (y < lower) + (y - upper) * (y > upper))
    t = stats.t(mle.df, mean, (upper - mean) / stats.t(mle.df).ppf(0.9))
    expected = {
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "coverage": np.mean(penalty == 0),
        "width": np.mean(upper - lower),
        "interval_score": np.mean(upper - lower + penalty),
        "log_score": t.logpdf(y).mean(),
    }
    assert list(scores.index) == ["a", "b"]
    assert scores.loc["a"].drop("crps").to_dict() == pytest.approx(expected)
    assert_allclose(
        bw.compare([mle])["rmse"], np.sqrt(np.mean((mle.loo()["mean"] - mle.model.y) ** 2))
    )


def test_comparison_mistakes(model, mle):
    other = bw.WassersteinGP(model.X[:20], model.y[:20]).fit_mle()
    for arguments, message in [
        (([mle, other],), "different runs"),
        (([mle], model.X), "both X and y"),
        (({"model": model},), "fit_mle"),
        ((model,), "fit_mle"),
        (({},), "at least one"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            bw.compare(*arguments)


def test_select_finds_the_trend_that_is_there():
    X = SPACE.sample(30, seed=0)
    table = bw.select(X, respond(X, function_i))
    assert len(table) == 12
    assert table["rmse"].is_monotonic_increasing
    assert table["trend"][0] == "linear"
    assert set(bw.select(X[:5], X["x"][:5] ** 2)["trend"]) == {"zero", "constant"}


@pytest.mark.parametrize("method", ["fit_mle", pytest.param("sample", marks=pytest.mark.slow)])
def test_sobol_indices_of_function_i(method):
    space = bw.Space({**SPACE, "inert": bw.Interval(-5, 5)})
    X = space.sample(40, seed=0)
    model = bw.WassersteinGP(X, respond(X[["x", "mu"]], function_i))
    fit = model.sample(**QUIET) if method == "sample" else model.fit_mle()
    by_x = 1 / 4 - 1 / 2.5**2  # The variance of x^1.5.
    by_mu = np.var([mu.mean() for mu in space["mu"].sample(20_000, seed=1)])
    truth = np.array([by_x, by_mu, 0]) / (by_x + by_mu)
    table = bw.sobol(fit, space, seed=0)
    for kind in ("first", "total"):
        assert_allclose(table[kind], truth, atol=0.03)
        assert table.loc["inert", f"{kind}_upper"] < 0.005
        assert (table[f"{kind}_lower"] < truth)[:2].all() and (truth < table[f"{kind}_upper"])[
            :2
        ].all()


def test_sobol_resamples_the_columns_of_a_table_independently():
    """For a product of centred factors, all the variance is interaction."""
    X = SPACE.sample(40, seed=0)
    centre = np.mean([mu.mean() for mu in X["mu"]])
    y = respond(X, lambda x, mu: (x - X["x"].mean()) * (mu.mean() - centre))
    dependent = X.assign(x=np.sort(X["x"]), mu=sorted(X["mu"], key=bw.Distribution.mean))
    table = bw.sobol(bw.WassersteinGP(X, y).fit_mle(), dependent, seed=0)
    assert_allclose(table[["first", "total"]], [[0, 1], [0, 1]], atol=0.03)


@pytest.mark.slow
def test_sobol_intervals_carry_the_surrogates_error(model, mle):
    few = bw.WassersteinGP(model.X[:8], model.y[:8]).sample(**QUIET)
    wide, narrow = (
        bw.sobol(fit, SPACE, seed=0).eval("first_upper - first_lower") for fit in (few, mle)
    )
    assert (wide > 2 * narrow).all()


@pytest.mark.parametrize("z", [-30, -4, -0.1, 0, 2])
def test_expected_improvement(z):
    expected = integrate.quad(lambda t: t * np.exp(z * t - t * t / 2), 0, 50)[0]
    assert_allclose(
        log_improvement(np.array(3.0 * z), 3.0), np.log(3 * expected) + stats.norm.logpdf(z)
    )


@pytest.mark.parametrize("goal", ["minimize", "maximize", "explore"])
def test_suggestions_are_new_and_within_the_space(fit, goal):
    space = bw.Space({"mu": bw.DistributionSpace(0.1, 1, tau=2), "x": bw.Interval(0.2, 0.9)})
    batch = bw.suggest(fit, space, 3, goal, **QUIET)
    assert list(batch.columns) == ["mu", "x"]
    assert batch["x"].between(0.2, 0.9).all()
    assert not pd.concat([fit.model.X, batch]).duplicated().any()
    for mu in batch["mu"]:
        assert np.diff(mu.cdf(np.linspace(0.1, 1, 201))).max() <= 2 / 200 + 1e-12
        assert mu.cdf(1) - mu.cdf(0.1) == 1
    if goal != "explore":
        sign = 1 if goal == "minimize" else -1
        assert (
            sign * respond(batch[["x", "mu"]])[0]
            < (sign * respond(space.sample(300, 0)[["x", "mu"]])).min()
        )


def test_exploring_fills_the_gaps_one_by_one():
    x = np.concatenate([np.linspace(0, 0.2, 5), np.linspace(0.45, 0.55, 3), np.linspace(0.8, 1, 5)])
    fit = bw.WassersteinGP({"x": x}, np.sin(9 * x), "matern32").fit_mle(theta=30)
    batch = bw.suggest(fit, bw.Space({"x": SPACE["x"]}), 2, "explore", seed=0)
    assert_allclose(np.sort(batch["x"]), [0.325, 0.675], atol=0.03)
    assert batch.equals(bw.suggest(fit, bw.Space({"x": SPACE["x"]}), 2, "explore", seed=0))


def test_suggestion_mistakes(mle):
    with pytest.raises(ValueError, match="'explore'"):
        bw.suggest(mle, SPACE, goal="min")
    with pytest.raises(ValueError, match="lacks column 'mu'"):
        bw.suggest(mle, bw.Space({"x": SPACE["x"]}))
    with pytest.raises(ValueError, match="no input 'z'"):
        bw.suggest(mle, bw.Space({**SPACE, "z": SPACE["x"]}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The response is never", "ignore:The fit predicts little")
def test_suggested_runs_beat_random_ones():
    def bowl(x, mu):
        return (x - 0.35) ** 2 + 2 * (mu.mean() - 0.6) ** 2 + 8 * (mu.std() - 0.2) ** 2

    wins = 0
    for seed in range(10):
        random = SPACE.sample(30, seed)
        X = random[:15]
        for step in range(15):
            fit = bw.WassersteinGP(X, respond(X, bowl)).fit_mle()
            X = pd.concat([X, bw.suggest(fit, SPACE, seed=[seed, step])], ignore_index=True)
        wins += respond(X, bowl).min() < respond(random, bowl).min()
    assert wins >= 8
