"""Plots show the numbers that the fits give, and keep users' names as text."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import QUIET, SPACE, noisy, respond
from scipy import stats

import bayeswass as bw


def test_design_plots(model):
    X, ax = model.X, plt.subplots()[1]
    assert bw.plots.cdfs(X, ax=ax) is ax
    lowest = min(X["mu"], key=bw.Distribution.mean)
    assert_allclose(lowest.cdf(ax.lines[0].get_xdata()), ax.lines[0].get_ydata(), atol=1e-12)
    assert len(bw.plots.cdfs(list(X["mu"])).lines) == 30
    medians = [mu.ppf(0.5) for mu in X["mu"]]
    assert_allclose(bw.plots.pairing(X).lines[0].get_data(), [X["x"], medians])


def test_leave_one_out_and_coverage(mle, posterior):
    assert_allclose(bw.plots.loo(mle).lines[0].get_ydata(), mle.loo()["mean"] - mle.model.y)
    X, y = noisy(40, 0.03, seed=4)
    levels, shares = bw.plots.coverage([mle, posterior], X, y).lines[1].get_data()
    assert shares[4] == bw.compare([posterior], X, y, levels[4])["coverage"].item()


def test_profile(mle, posterior):
    mu = SPACE["mu"].sample(1, seed=0)[0]
    ax = bw.plots.profile({"a": mle, "b": posterior}, "x", {"mu": mu})
    x, mean = ax.lines[1].get_data()
    assert_allclose(mean, posterior.predict({"x": x, "mu": [mu] * len(x)})["mean"])
    assert len(ax.collections) == 2
    with pytest.raises(ValueError, match="not a number, category or distribution"):
        bw.plots.profile(mle, "nu")


def test_theta_marks_the_mle(mle, posterior):
    assert_allclose(10 ** bw.plots.theta(posterior).lines[0].get_xdata(), mle.theta)
    with pytest.raises(TypeError, match="sample"):
        bw.plots.theta(mle)


@pytest.mark.slow
def test_alpha_is_the_function_that_made_the_data():
    X = SPACE.sample(32, seed=0)
    model = bw.WassersteinGP(X, X["x"] ** 2 + [mu.expect(np.square) for mu in X["mu"]], knots=3)
    for line in bw.plots.alpha([model.fit_mle(), model.sample(**QUIET)]).lines:
        t, alpha = line.get_data()
        assert np.ptp(alpha - t**2) < 1e-3


def test_studies_and_awkward_names(model):
    names = {"x": r"$\frac{é$ <b>", "mu": "_=a/b$^$"}
    space = bw.Space({names[name]: part for name, part in SPACE.items()})
    fit = bw.WassersteinGP(model.X.rename(columns=names), model.y).fit_mle()
    indices, field = bw.sobol(fit, space, seed=0, n=256), space.sample(5, seed=0)
    y = respond(field.assign(**{names["x"]: 0.5}))
    result = bw.calibrate(fit, field, y, {names["x"]: SPACE["x"]}, 0.05, chains=2, **QUIET)
    bars = bw.plots.sobol(indices)
    assert_allclose(
        [bar.get_width() for bar in bars.patches], [*indices["first"], *indices["total"]]
    )
    others = [plot({names["mu"]: fit}) for plot in (bw.plots.profile, bw.plots.alpha, bw.plots.loo)]
    for ax in (bars, bw.plots.calibration(result, truth=0.5), *others):
        ax.figure.savefig(io.BytesIO())  # Mathtext would fail on these names.
    assert len(others[0].get_legend().get_texts()) == 1
    assert "&lt;b&gt;" in fit._repr_html_() and "é$ <b>" not in fit._repr_html_()


def test_misses_are_marked_and_the_posterior_is_called_so(posterior):
    table, y, ax = posterior.loo(0.5), posterior.model.y, bw.plots.loo(posterior, 0.5)
    missed = y[~y.between(table["lower"], table["upper"])]
    assert_allclose(ax.collections[1].get_offsets()[:, 0], missed)
    assert ax.get_legend().get_texts()[0].get_text().startswith(f"posterior: {len(missed)} of 30")
    assert_allclose(bw.plots.predicted(posterior).lines[0].get_data(), [y, table["mean"]])


def test_predicted_gives_a_run_one_dot(model):
    X = model.X.loc[model.X.index.repeat(3)].reset_index(drop=True)
    y = np.repeat(model.y.to_numpy(), 3) + np.tile([-0.1, 0, 0.1], 30)
    fit = bw.WassersteinGP(X, y, noise="estimate").fit_mle()
    dots = bw.plots.predicted(fit, folds=3).lines[0].get_data()
    assert_allclose(dots, [model.y, fit.loo(folds=3)["mean"][::3]])


def test_profile_keeps_whole_numbers_whole_and_states_what_it_holds(model):
    X = model.X.assign(k=np.arange(30) % 2 + 2)
    fit = bw.WassersteinGP(X, model.y + X["k"]).fit_mle()
    assert "k = 2" in bw.plots.profile(fit, "x").get_title()
    assert list(bw.plots.profile(fit, "k").lines[0].get_xdata()) == [2, 3]


def test_profile_along_a_distribution(model):
    fit = bw.WassersteinGP(model.X[["mu"]], 3 * model.X["mu"].map(bw.Distribution.mean)).fit_mle()
    means, predicted = bw.plots.profile(fit).lines[0].get_data()
    assert_allclose(predicted, 3 * means, atol=1e-6)
    assert bw.plots.cdfs(model.X).figure.axes[1].get_ylabel() == "mean of mu"


def test_thin_tails_do_not_squeeze_the_cdfs():
    mus = [stats.lognorm(0.8, scale=scale) for scale in (2e-5, 5e-5)]
    low, high = bw.plots.cdfs(mus).get_xlim()
    assert low < mus[0].ppf(0.001) and mus[1].ppf(0.98) < high < mus[1].ppf(0.999)
