"""Propagation, influence, optimisation and contours, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import QUIET
from scipy import integrate, stats

import bayeswass as bw
from bayeswass.io.spaces import read_space
from bayeswass.studies.acquisition import log_feasibility

UNIT = bw.Interval(0, 1)
SQUARE = bw.Space({"a": UNIT, "b": UNIT})
X = SQUARE.sample(30, seed=0)
SAMPLES = np.random.default_rng(0).gamma(3, 1 / 3, 100)
TIMES = bw.Measured(SAMPLES)


def wait(rate, service):
    """Pollaczek and Khinchine's."""
    mean = service.mean()
    return rate * (service.var() + mean**2) / (2 * (1 - rate * mean))


def respond(function, table):
    return np.array([*map(function, *table.to_numpy().T)])


@pytest.fixture(scope="module")
def queue():
    space = bw.Space({"rate": bw.Interval(0.4, 0.6), "service": TIMES})
    runs = bw.design.lh_type(space, 40, **QUIET)
    return bw.emulate(runs, respond(wait, runs), method="map", progressbar=False)


@pytest.fixture(scope="module")
def plane():
    """Two outputs with replicates, whose noise has the sds 0.3 and 0.1."""
    rows = X.loc[X.index.repeat(20)]
    noise = np.random.default_rng(0).normal(0, [0.3, 0.1], (600, 2))
    Y = pd.DataFrame({"cost": 2 * rows["a"] + 4 * rows["b"], "gap": rows["a"] - rows["b"]}) + noise
    return bw.MultiOutputGP(rows, Y, noise="estimate").fit_map()


def test_a_measured_input_gives_the_bayesian_bootstrap(queue):
    weights = np.random.default_rng(1).dirichlet(np.ones(100), 100_000)
    exact = 0.25 * weights @ SAMPLES**2 / (1 - 0.5 * weights @ SAMPLES)
    ends = np.quantile(exact, [0.025, 0.975])
    result = bw.propagate(queue, {"rate": 0.5, "service": TIMES}, seed=0)
    assert_allclose(result.summary()[["lower", "upper"]], ends, atol=0.05 * np.ptp(ends))
    assert result.sources["service"] > 0.99 and result.sources["rate"] == 0
    assert_allclose(
        result.probability(above=exact.mean())["mean"], np.mean(exact > exact.mean()), 0.07
    )
    assert "service 100%" in bw.plots.propagation(result).get_title()


@pytest.mark.slow
def test_a_probability_keeps_the_scatter_apart_from_what_is_not_known(queue):
    rate = stats.uniform(0.42, 0.16)
    result = bw.propagate(queue, {"rate": rate, "service": TIMES}, 8000, seed=0)
    weights = np.random.default_rng(1).dirichlet(np.ones(100), 20_000)
    chances = rate.sf(0.7 / (weights @ SAMPLES**2 / 2 + 0.7 * weights @ SAMPLES))
    expected = [chances.mean(), *np.quantile(chances, [0.25, 0.75])]
    assert_allclose(result.probability(above=0.7, level=0.5), expected, atol=0.06)


def test_the_influence_function_of_a_queue(queue):
    table = bw.influence(queue, "service", {"rate": 0.5, "service": TIMES})
    first, second, t = SAMPLES.mean(), np.mean(SAMPLES**2), table["t"]
    idle = 1 - 0.5 * first
    exact = 0.25 * (t**2 - second) / idle + 0.125 * second * (t - first) / idle**2
    assert np.linalg.norm(table["mean"] - exact) < 0.1 * np.linalg.norm(exact)
    assert list(table) == ["t", "mean", "lower", "upper"]
    assert_allclose(bw.plots.influence(table).lines[0].get_ydata(), table["mean"])


def test_sources_and_probabilities_of_several_noisy_outputs(plane):
    inputs = {"a": stats.norm(0.5, 0.1), "b": stats.norm(0.5, 0.1)}
    result = bw.propagate(plane, inputs, 16_000, seed=0, observed=True)
    variances = np.array([[0.04, 0.16, 0, 0.09], [0.01, 0.01, 0, 0.01]])
    assert list(result.sources.index) == ["a", "b", "surrogate", "noise"]
    assert_allclose(result.sources.T, variances / variances.sum(axis=1, keepdims=True), atol=0.04)
    normal = stats.multivariate_normal([3, 0], [[0.29, -0.02], [-0.02, 0.03]])
    both = result.probability(below={"cost": 3.2, "gap": 0.05})
    assert both["lower"] < normal.cdf([3.2, 0.05]) < both["upper"] < both["lower"] + 0.15
    inside, outside = (result.probability(*ends)["mean"] for ends in ((3.5, 2.5), (2.5, 3.5)))
    assert_allclose(inside + outside, 1)
    assert_allclose(inside["cost"], 1 - 2 * stats.norm.sf(0.5 / 0.29**0.5), atol=0.03)


def test_the_interval_of_a_probability_is_that_of_joint_draws(posterior):
    table = posterior.model.X.sample(100, replace=True, random_state=0).assign(
        x=np.linspace(0, 1, 100)
    )
    level = posterior.model.y.median()
    shares = (posterior.draw(table, 2000, seed=0) > level).mean(axis=1)
    found = bw.propagate(posterior, table, 16_384, seed=0).probability(above=level)
    assert_allclose(found, [shares.mean(), *np.quantile(shares, [0.025, 0.975])], atol=0.025)


def test_one_run_has_the_distribution_of_predict(fit):
    run = fit.model.X.iloc[0].to_dict() | {"x": 0.37}
    result, expected = bw.propagate(fit, run, seed=0), fit.predict(run).iloc[0]
    assert_allclose(result.summary()[:4], expected, atol=0.25 * expected["sd"])
    assert result.sources["surrogate"] == 1


def test_a_calibration_is_carried_into_new_conditions(plane):
    field = pd.DataFrame({"b": [0.2, 0.4]})
    y = pd.DataFrame({"gap": 0.6 - field["b"]})
    calibration = bw.calibrate(plane, field, y, {"a": UNIT}, 0.05, **QUIET)
    a = calibration.summary().loc["a"]
    for inputs in ({"a": calibration, "b": 0.9}, (calibration, {"b": 0.9})):
        row = bw.propagate(plane, inputs, seed=0).summary().loc["gap"]
        assert_allclose(row[["mean", "sd"]], [a["mean"] - 0.9, a["sd"]], atol=0.01)
    assert_allclose(bw.propagate(plane, calibration, seed=0).draws["gap"].mean(), 0.3, atol=0.02)


def test_bare_readings_of_a_distribution_are_pointed_to_measured(mle):
    with pytest.raises(TypeError, match=r"Measured\(samples\)"):
        bw.propagate(mle, {"x": 0.5, "mu": np.array([0.2, 0.4, 0.5])})


def test_inputs_that_leave_the_runs_get_a_warning(plane):
    with pytest.warns(UserWarning, match="In 4.% of the draws, 'a' lies outside"):
        bw.propagate(plane, {"a": bw.Interval(0.5, 1.5), "b": 0.5}, seed=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: bw.propagate(fit, {"a": 0.5}), "lacks 'b'"),
        (lambda fit: bw.propagate(fit, {"a": 0.5, "b": 0.5, "c": 1}), "no input 'c'"),
        (lambda fit: bw.propagate(fit, {"a": TIMES, "b": 0.5}), "set of distributions"),
        (lambda fit: bw.propagate(fit, X, 10**9), "over the limit"),
        (lambda fit: bw.propagate(fit, X, 100).probability(), "Give a limit"),
        (lambda fit: bw.propagate(fit, X, 100).probability({"size": 1}), "one of the outputs"),
        (lambda fit: bw.influence(fit, "a", X[:1]), "takes a distribution"),
        (lambda fit: bw.optimize(fit, SQUARE), "one of the outputs"),
        (lambda fit: bw.optimize(fit, SQUARE, output="gap", constraints={"cost": 2}), "pair"),
        (lambda fit: bw.suggest(fit, SQUARE, goal=np.nan, output="gap"), "finite"),
        (lambda fit: bw.Measured([1, 1]), "two different"),
        (lambda fit: bw.Ball(stats.norm(), 0), "radius"),
        (lambda fit: bw.Ball(stats.norm(), 1, (0, None)), "beyond the support"),
    ],
)
def test_mistakes(plane, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(plane)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    st.sampled_from(
        [stats.gamma(2), stats.poisson(3), bw.Distribution.point(1), TIMES.distribution]
    ),
    st.floats(0.01, 3),
    st.integers(0, 99),
)
def test_a_ball_holds_its_members(centre, radius, seed):
    members = bw.Ball(centre, radius, (0, None)).sample(20, seed)
    distances = np.array([bw.wasserstein(mu, centre) for mu in members])
    assert 0.7 * radius < distances.max() <= radius * (1 + 1e-9)
    assert min(mu.support()[0] for mu in members) >= 0


@pytest.mark.parametrize("size", [30, 5000])
def test_the_bootstrap_has_the_variance_of_a_mean(size):
    samples = np.random.default_rng(size).lognormal(size=size)
    means = [mu.mean() for mu in bw.Measured(samples).sample(3000, seed=0)]
    assert_allclose(np.var(means), samples.var() / (size + 1), rtol=0.1)
    assert_allclose(np.mean(means), samples.mean(), atol=0.1 * np.std(means))


@pytest.mark.parametrize(
    ("function", "worst"),
    [
        (lambda mu: mu.mean(), 0.6),
        (lambda mu: mu.var() + mu.mean() ** 2, (3**-0.5 + 0.1) ** 2),
    ],
)
def test_the_worst_case_in_a_ball(function, worst):
    space = bw.Space({"mu": bw.Ball(stats.uniform(), 0.1)})
    runs, centre = bw.design.lh_type(space, 30, **QUIET), space["mu"].distribution
    fit = bw.WassersteinGP(runs, respond(function, runs), metric="learned").fit_map()
    found = function(bw.optimize(fit, space, "maximize", **QUIET)["mu"][0])
    assert 0.97 < (found - function(centre)) / (worst - function(centre)) <= 1 + 1e-9


def test_a_constrained_optimum_on_a_circle():
    Y = pd.DataFrame({"gain": X["a"] + 2 * X["b"], "area": X["a"] ** 2 + X["b"] ** 2})
    fit, limit = bw.MultiOutputGP(X, Y).fit_map(), {"area": (None, 0.8)}
    best = bw.optimize(fit, SQUARE, "maximize", output="gain", constraints=limit, **QUIET)
    assert_allclose(best[["a", "b", "mean"]], [[0.4, 0.8, 2]], atol=0.02)
    assert fit.predict(best, 0.9)["area"]["upper"].item() <= 0.8
    runs = bw.suggest(fit, SQUARE, 1, "maximize", output="gain", constraints=limit, **QUIET)
    assert_allclose(runs, [[0.4, 0.8]], atol=0.03)
    with pytest.warns(UserWarning, match="No run was found that meets 'area'"):
        bw.optimize(fit, SQUARE, output="gain", constraints={"area": (5, 6)}, **QUIET)


def test_an_optimum_keeps_clear_of_failures():
    runs = SQUARE.sample(120, seed=0)
    y = (runs["a"] + runs["b"]).where(runs["a"] < 0.7)
    best = bw.optimize(bw.WassersteinGP(runs, y, missing="failed").fit_map(), SQUARE, "maximize", 0)
    assert 0.4 < best["a"].item() < 0.7 and best["p_fail"].item() <= 0.05


@pytest.mark.parametrize("z", [-12, -1, 0, 3])
def test_expected_feasibility(z):
    expected = integrate.quad(lambda t: (2 - abs(t)) * stats.norm.pdf(t, z), -2, 2, epsabs=0)[0]
    assert_allclose(log_feasibility(np.array([3.0 * z]), 3.0), np.log(3 * expected), rtol=1e-6)


@pytest.mark.parametrize("transform", [None, "log"])
def test_runs_for_a_level_lie_along_its_contour(transform):
    def function(table):
        return np.exp(np.sin(3 * table["a"]) + table["b"] ** 2)

    fit = bw.WassersteinGP(X[:20], function(X[:20]), "matern52", transform=transform).fit_map()
    runs = bw.suggest(fit, SQUARE, 6, goal=3.0, **QUIET)
    assert_allclose(function(runs), 3, atol=0.3)
    assert np.ptp(runs["a"]) > 0.5


@pytest.mark.filterwarnings("ignore:The posterior may be unreliable")  # The chains are short.
def test_they_serve_wherever_a_pool_does(queue, tmp_path):
    bw.write_runs({"seconds": SAMPLES}, tmp_path / "readings.csv")
    text = "[rate]\nlow = 0.4\nhigh = 0.6\n[service]\nsamples = 'readings.csv'\n"
    for extra, part in (
        ("", TIMES),
        ("radius = 0.05\nlow = 0", bw.Ball(TIMES.distribution, 0.05, (0, None))),
    ):
        (tmp_path / "space.toml").write_text(text + extra)
        space = read_space(tmp_path / "space.toml")
        assert space["service"] == part
        runs = bw.design.extend(bw.design.lh_type(space, 5, "energy", **QUIET), space, 3, **QUIET)
        assert not runs.duplicated().any() and len(bw.suggest(queue, space, 2, "explore", 0)) == 2
        assert bw.sobol(queue, space, 0, n=64)["total"].sum() > 0.9
    y = wait(0.5, TIMES.sample(1, seed=0)[0])
    brief = {"chains": 2, "draws": 300, "tune": 140}
    result = bw.calibrate(queue, {"rate": 0.5}, y, {"service": TIMES}, 0.1, **brief, **QUIET)
    assert_allclose(result.summary().loc["service mean", "mean"], SAMPLES.mean(), rtol=0.15)
