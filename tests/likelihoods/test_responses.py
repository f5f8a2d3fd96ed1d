"""Bounds, counts, shares and yes or no, from the fit to the studies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import QUIET
from scipy import special, stats

import bayeswass as bw

SQUARE = bw.Space({"a": bw.Interval(0, 1), "b": bw.Interval(0, 1)})
X, NEW = SQUARE.sample(40, seed=0), SQUARE.sample(200, seed=1)
ROWS = X.loc[X.index.repeat(10)].reset_index(drop=True)
short_chains = pytest.mark.filterwarnings("ignore:The posterior may be unreliable")


def rate(X):
    return (8 * np.exp(-4 * X["a"]) * (1 + X["b"])).to_numpy()


def chance(X):
    return special.expit(8 * X["a"] + 2 * X["b"] - 5).to_numpy()


def wave(X):
    return (np.sin(4 * X["a"]) + X["b"] - 0.6).to_numpy()


def clipped_mean(X):
    return wave(X) * stats.norm.cdf(wave(X) / 0.2) + 0.2 * stats.norm.pdf(wave(X) / 0.2)


def waits(X, rng):
    return rng.gamma(rng.poisson(rate(X)), 0.5)


# The rows, the options, the true mean, and a simulator.
CASES = {
    "counts": (ROWS, {"family": "positive"}, rate, lambda X, rng: rng.poisson(rate(X))),
    "lone counts": (X, {"family": "positive"}, rate, lambda X, rng: rng.poisson(rate(X))),
    "waits": (ROWS, {"family": "positive"}, lambda X: rate(X) / 2, waits),
    "amounts": (X, {"family": "positive"}, rate, lambda X, rng: rng.gamma(25, rate(X) / 25)),
    "yes or no": (ROWS, {}, chance, lambda X, rng: rng.random(len(X)) < chance(X)),
    "totals": (
        X,
        {"family": "binomial", "bounds": (0, 50)},
        lambda X: 50 * chance(X),
        lambda X, rng: rng.binomial(50, rng.beta(30 * chance(X), 30 * (1 - chance(X)))),
    ),
    "censored": (
        ROWS,
        {"bounds": (0, None), "noise": "estimate"},
        clipped_mean,
        lambda X, rng: rng.normal(wave(X), 0.2).clip(0),
    ),
    "zeros under a log": (
        ROWS,
        {"transform": "log", "noise": "estimate"},
        rate,
        lambda X, rng: rng.poisson(rate(X)),
    ),
    "known errors": (
        X,
        {"transform": "log", "noise": 0.1},
        lambda X: rate(X) + 0.5,
        lambda X, rng: rng.normal(rate(X) + 0.5, 0.1),
    ),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    rows, options, truth, simulate = CASES[request.param]
    y = simulate(rows, np.random.default_rng(0))
    return bw.WassersteinGP(rows, y, "matern52", **options).fit_map(), truth, simulate


def test_the_surface_is_the_mean_response(case):
    """A prediction is nearer to the mean than one more run of the simulator would be."""
    fit, truth, simulate = case
    table, noise = fit.predict(NEW), simulate(NEW, np.random.default_rng(1)) - truth(NEW)
    assert np.mean((table["mean"] - truth(NEW)) ** 2) < np.mean(noise**2)
    assert np.mean((table["lower"] <= truth(NEW)) & (truth(NEW) <= table["upper"])) > 0.8


def test_new_runs_are_covered_and_have_the_predicted_scatter(case):
    fit, truth, simulate = case
    rows = NEW.loc[NEW.index.repeat(20)]
    later = simulate(rows, np.random.default_rng(1))
    assert 0.9 < bw.compare([fit], rows, later)["coverage"].item() <= 1
    scatter = np.sqrt(np.mean((later - truth(rows)) ** 2))
    assert_allclose(np.sqrt(np.mean(fit.noise_sd(NEW) ** 2)), scatter, rtol=0.35)


@pytest.mark.parametrize("observed", [False, True])
def test_draws_follow_the_predictive_and_keep_to_the_bounds(case, observed):
    fit = case[0]
    table, draws = (
        fit.predict(NEW[:6], 0.8, observed),
        fit.draw(NEW[:6], 20_000, 0, observed=observed),
    )
    sd = table["sd"].to_numpy()
    assert (np.abs(draws.mean(axis=0) - table["mean"]) < 0.06 * sd + 1e-9).all()
    assert_allclose(draws.std(axis=0), sd, rtol=0.2, atol=0.02 * sd.max())
    assert (np.mean(draws < table["lower"].to_numpy(), axis=0) < 0.13).all()
    assert (np.mean(draws > table["upper"].to_numpy(), axis=0) < 0.13).all()
    assert draws.min() >= 0 and table["lower"].min() >= 0
    if observed and (fit.model.y % 1 == 0).all():
        assert (draws % 1 == 0).all()


def test_a_saved_copy_and_the_expression_agree(case, tmp_path, uncompiled):
    fit = case[0]
    fit.save(tmp_path / "fit.nc")
    again = bw.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit)
    for observed in (False, True):
        assert_frame_equal(
            again.predict(NEW, observed=observed), fit.predict(NEW, observed=observed)
        )
    assert_frame_equal(again.loo(), fit.loo())
    table, (mean, covariance) = fit.predict(NEW[:4]), fit.expression(NEW[:4])
    assert_allclose(mean.eval(), table["mean"], atol=0.05 * table["sd"].max())
    assert_allclose(np.diag(covariance.eval()) ** 0.5, table["sd"], atol=0.1 * table["sd"].max())


@short_chains
def test_the_other_ways_of_fitting_agree(case, uncompiled):
    fit, _, simulate = case
    table, later = fit.predict(NEW), simulate(NEW, np.random.default_rng(1))
    for other in (fit.model.fit_mle(), fit.model.sample(100, 2, tune=60, **QUIET)):
        assert np.std(other.predict(NEW)["mean"] - table["mean"]) < table["sd"].mean()
        assert bw.compare([other], NEW, later)["coverage"].item() > 0.85
    built = fit.model.build_model()
    assert np.isfinite(built.compile_logp()(built.initial_point()))


def test_the_studies_run(case):
    fit, truth, _ = case
    assert bw.sobol(fit, SQUARE, seed=0, n=256)["total"].idxmax() == "a"
    best = bw.suggest(fit, SQUARE, goal="maximize", seed=0)
    assert truth(best).item() > np.quantile(truth(NEW), 0.7)
    seen = truth(NEW[:1]).item()
    kept = bw.history_match(fit, seen, 0.05 * truth(NEW).std(), SQUARE, 500, seed=0)
    assert np.median(np.abs(truth(kept) - seen)) < 0.5 * truth(NEW).std()


@pytest.mark.parametrize("name", ["counts", "yes or no"])
def test_the_log_score_is_the_probability_of_the_response(name):
    rows, options, truth, simulate = CASES[name]
    rng, new = np.random.default_rng(0), NEW.loc[NEW.index.repeat(5)]
    fit, later = (
        bw.WassersteinGP(rows, simulate(rows, rng), **options).fit_map(),
        simulate(new, rng),
    )
    law = stats.poisson if name == "counts" else stats.bernoulli
    best = law.logpmf(later.astype(int), truth(new)).mean()
    assert best - 0.1 < bw.compare([fit], new, later)["log_score"].item() < best + 0.01


@pytest.mark.parametrize("name", ["counts", pytest.param("yes or no", marks=pytest.mark.slow)])
@short_chains
def test_calibration_to_single_runs_matches_the_posterior_under_the_true_simulator(name):
    rows, options, truth, simulate = CASES[name]
    rows, rng = pd.concat([rows] * 4, ignore_index=True), np.random.default_rng(0)
    fit = bw.WassersteinGP(rows, simulate(rows, rng), **options).fit_map()
    field = pd.DataFrame({"b": np.linspace(0, 1, 12)})
    seen = simulate(field.assign(a=0.5), rng)
    result = bw.calibrate(fit, field, seen, {"a": SQUARE["a"]}, None, draws=400, chains=2, **QUIET)
    grid, law = np.linspace(0, 1, 401), stats.poisson if name == "counts" else stats.bernoulli
    weights = special.softmax([law.logpmf(seen * 1, truth(field.assign(a=a))).sum() for a in grid])
    sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert abs(result.summary().loc["a", "mean"] - weights @ grid) < 0.5 * sd
    assert_allclose(result.summary().loc["a", "sd"], sd, rtol=0.25)
    assert result.predict(field, observed=True)["lower"].min() >= 0
    with pytest.raises(ValueError, match="outside the model's range"):
        bw.calibrate(fit, field, -np.ones(12), {"a": SQUARE["a"]})


def test_draws_keep_two_modes():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(400) < chance(ROWS), rng.binomial(600, 0.7, 400), rng.poisson(3, 400))
    fit = bw.WassersteinGP(ROWS, y, "matern52", family="binomial", bounds=(0, 600)).fit_map()
    draws = fit.draw({"a": 0.5, "b": 0.5}, 5000, seed=0, observed=True)
    assert 0.3 < np.mean(draws < 30) < 0.7
    assert np.mean((draws > 30) & (draws < 200)) < 0.05


def test_draws_keep_zeros():
    rows = pd.concat([ROWS] * 4, ignore_index=True)
    fit = bw.WassersteinGP(rows, waits(rows, np.random.default_rng(0)), family="positive").fit_map()
    at = pd.DataFrame({"a": [0.1, 0.6, 0.9], "b": 0.5})
    assert_allclose(
        (fit.draw(at, 5000, 0, observed=True) == 0).mean(axis=0), np.exp(-rate(at)), atol=0.1
    )


def test_skewed_noise_under_a_transform_has_one_distribution():
    rng, at = np.random.default_rng(0), pd.DataFrame({"a": [0.5], "b": 0.5})
    y = rate(ROWS) * rng.exponential(size=400)
    fit = bw.WassersteinGP(ROWS, y, "matern52", noise="estimate", transform="log").fit_map()
    table, draws = fit.predict(at, observed=True).iloc[0], fit.draw(at, 50_000, 0, observed=True)
    assert_allclose([draws.mean(), draws.std()], table[["mean", "sd"]], rtol=0.05)
    assert_allclose(
        stats.expon(scale=rate(at)).cdf(table[["lower", "upper"]]), [0.025, 0.975], atol=0.018
    )


@pytest.mark.parametrize(("sign", "bounds"), [(1, (0, None)), (-1, (None, 0)), (1, (0, 1))])
def test_censoring_recovers_a_smooth_function_that_is_cut_off(sign, bounds):
    y, truth = (np.clip(sign * wave(table), *bounds) for table in (X, NEW))
    fit = bw.WassersteinGP(X, y, bounds=bounds).fit_map()
    assert np.abs(fit.predict(NEW)["mean"] - truth).max() < 0.02
    assert_allclose(fit.predict(X)["mean"], y, atol=1e-3)
    assert "censored" in repr(fit.model)


def test_censoring_recovers_the_noise():
    rows, options, _, simulate = CASES["censored"]
    fit = bw.WassersteinGP(rows, simulate(rows, np.random.default_rng(3)), **options).fit_map()
    assert_allclose(fit.noise, 0.2, rtol=0.12)


def test_bounds_that_no_response_reaches_only_clip():
    y = wave(X) + 2
    free, bounded = (bw.WassersteinGP(X, y, bounds=(low, None)).fit_mle() for low in (None, 0))
    assert_allclose(bounded.predict(NEW)[["mean", "lower"]], free.predict(NEW)[["mean", "lower"]])


@pytest.mark.parametrize("name", ["waits", "totals", "censored"])
def test_other_units_give_the_same_fit(name):
    rows, options, _, simulate = CASES[name]
    y = simulate(rows, np.random.default_rng(0))
    scaled = options | ({"bounds": (0, 0.05)} if name == "totals" else {})
    first = bw.WassersteinGP(rows, y, **options).fit_map().predict(NEW)
    second = bw.WassersteinGP(rows, y / 1000, **scaled).fit_map().predict(NEW) * 1000
    assert_allclose(second, first, atol=0.1 * first["sd"].mean())


@pytest.mark.filterwarnings("ignore:The fit predicts little")
@pytest.mark.parametrize(
    "options", [{"family": "positive"}, {"family": "binomial"}, {"bounds": (0, 1)}]
)
@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("rows", [X, ROWS], ids=["lone", "replicated"])
def test_a_constant_response(options, value, rows):
    fit = bw.WassersteinGP(rows, np.full(len(rows), value), **options).fit_map()
    for observed in (False, True):
        table = fit.predict(NEW, observed=observed)
        assert np.isfinite(table).all(axis=None) and abs(table["mean"].median() - value) < 0.1


def test_each_of_several_outputs_is_as_it_is_alone(tmp_path):
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(
        {
            "n": rng.poisson(rate(ROWS)),
            "u": rng.normal(wave(ROWS), 0.1),
            "yes": rng.random(400) < chance(ROWS),
            "v": rng.normal(3 + ROWS["a"], 0.1),
        }
    )
    options = {"family": {"n": "positive"}, "bounds": {"v": (2.5, None)}, "noise": "estimate"}
    fit = bw.MultiOutputGP(ROWS, Y, **options).fit_map()
    table = fit.predict(NEW, observed=True)
    assert list(table.columns.unique(0)) == list(Y) and table["v", "lower"].min() >= 2.5
    for name, family in (("n", "positive"), ("yes", "normal")):
        alone = bw.WassersteinGP(ROWS, Y[name], family=family).fit_map()
        assert_frame_equal(table[name], alone.predict(NEW, observed=True))
    draws = fit.draw(NEW[:3], 4000, 0, observed=True)
    assert_allclose(draws.mean(axis=0), table.xs("mean", axis=1, level=1)[:3], rtol=0.05, atol=0.05)
    assert_frame_equal(fit.model.Y, Y.astype(float))
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(bw.load(tmp_path / "fit.nc").predict(NEW, observed=True), table)
    assert bw.sobol(fit, SQUARE, seed=0, n=128).loc[("v", "a"), "total"] > 0.9


@pytest.mark.parametrize("name", ["counts", "yes or no", "censored"])
def test_emulate_chooses_the_rest(name):
    rows, options, truth, simulate = CASES[name]
    options = {key: value for key, value in options.items() if key != "noise"}
    fit = bw.emulate(rows, simulate(rows, np.random.default_rng(0)), method="map", **options)
    assert np.std(fit.predict(NEW)["mean"] - truth(NEW)) < 0.15 * truth(NEW).std()
    assert "kernel:" in repr(fit.model) and "transform" not in repr(fit.model).splitlines()[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "family must be one of"),
        ({"bounds": 3}, "a pair such as"),
        ({"bounds": (5, 1)}, "must rise"),
        ({"bounds": (0, np.nan)}, "a pair such as"),
        ({"family": "binomial"}, r"in row 2, .*outside the model's range from 0 to 1.*bounds="),
        ({"family": "positive", "noise": "varying"}, "varies with the mean already"),
        ({"family": "positive", "transform": "logit"}, 'does not go with family="positive"'),
        ({"bounds": (0, 99), "transform": "log"}, "does not go with bounds="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        bw.WassersteinGP(X, np.arange(40.0), **options)


def test_replicates_are_not_described_as_copies():
    counts = np.random.default_rng(0).poisson(rate(ROWS))
    assert "40 runs (400 replicates)" in repr(bw.WassersteinGP(ROWS, counts, family="positive"))


def test_zeros_under_a_log_are_modelled_by_their_means_and_that_is_said():
    import pymc as pm

    counts, priors = np.random.default_rng(0).poisson(rate(ROWS)), {"noise": pm.HalfNormal.dist(1)}
    with pytest.warns(UserWarning, match="has zeros.*'noise' is not used"):
        model = bw.WassersteinGP(ROWS, counts, noise="estimate", priors=priors, transform="log")
    assert "sqrt link (zeros have no log)" in repr(model)
    with pytest.raises(ValueError, match="takes no prior"):
        bw.WassersteinGP(ROWS, counts, priors=priors, family="positive")
