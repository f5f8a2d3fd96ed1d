"""Whole numbers, categories, log intervals, pools and fixed values, from a space to a study."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import QUIET
from scipy import optimize, stats

import bayeswass as bw

EDGES = np.linspace(0, 10, 21)
CRITERIA = ["maximin", "minimax", "phi_p", "energy", "lattice"]
OFFSETS = {"south": 0.0, "north": 1.0, 7: -1.0}


def measured(n, seed=0):
    shapes, means = np.random.default_rng(seed).uniform([2, 1.5], [8, 3.5], (n, 2)).T
    return [
        bw.Distribution.from_histogram(EDGES, np.diff(stats.gamma.cdf(EDGES, a, scale=m / a)))
        for a, m in zip(shapes, means)
    ]


POOL = bw.Pool(measured(30))
SPACE = bw.Space(
    {
        "rate": bw.Interval(0.01, 10, log=True),
        "servers": bw.Integer(2, 5),
        "site": bw.Choice(list(OFFSETS)),
        "service": POOL,
        "minutes": 480,
    }
)


def simulator(rate, servers, site, service, minutes, rng=None):
    return np.log(rate) / 4 + 3 * service.mean() / servers + OFFSETS[site] + service.std()


@pytest.fixture(scope="module")
def X():
    return bw.design.lh_type(SPACE, 50, **QUIET)


@pytest.fixture(scope="module")
def fit(X):
    return bw.WassersteinGP(
        X, bw.run_design(simulator, X)["y"], metric="learned", log="rate"
    ).fit_map()


def test_samples_are_even():
    table = SPACE.sample(1200, seed=0)
    assert stats.kstest(table["rate"], stats.loguniform(0.01, 10).cdf).pvalue > 1e-3
    for name, levels in (("servers", 4), ("site", 3)):
        assert (
            table[name].nunique() == levels
            and stats.chisquare(table[name].value_counts()).pvalue > 1e-3
        )
    assert (table["minutes"] == 480).all() and table["servers"].dtype.kind == "i"


@pytest.mark.parametrize("size", [2, 30, 600])
def test_a_pools_samples_reach_its_extremes(size):
    pool = bw.Pool(measured(size))
    members, drawn = (
        np.array([mu.mean() for mu in own]) for own in (pool.members, pool.sample(1000, 0))
    )
    assert members.min() <= drawn.min() + 1e-9 and drawn.max() <= members.max() + 1e-9
    assert np.ptp(drawn) > 0.95 * np.ptp(members)
    assert drawn.std() > (0.85 if size > 2 else 0.55) * members.std()


def test_a_pool_holds_barycentres():
    levels = np.linspace(0.01, 0.99, 99)
    members = np.array([[*mu.ppf(levels), 1] for mu in POOL.members]).T
    for mu in [*POOL.sample(3, seed=0), *bw.design.distributions(POOL, 3, "energy", seed=0)]:
        assert optimize.nnls(members, [*mu.ppf(levels), 1], maxiter=2000)[1] < 1e-8


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(
    st.integers(4, 14),
    st.integers(1, 6),
    st.sampled_from(CRITERIA),
    st.sampled_from(["maximin", "maxpro", "sphere_packing"]),
    st.sampled_from([1, 2]),
)
def test_designs_and_their_extensions_balance_the_levels(n, more, criterion, numeric, q):
    first = bw.design.lh_type(SPACE, n, criterion, q=q, numeric=numeric, **QUIET)
    for table in (first, bw.design.extend(first, SPACE, more, criterion, q=q, **QUIET)):
        assert table.dtypes.equals(SPACE.sample(1).dtypes)
        assert (
            np.ptp(np.bincount(table["servers"])[2:]) <= 1
            and np.ptp(table["site"].value_counts()) <= 1
        )
        assert table["service"].nunique() == len(table)


def test_a_design_is_better_spread_than_random_runs(X):
    assert_allclose(np.sort(X["rate"]), np.geomspace(0.01, 10, 50))
    pool = SPACE.sample(20, seed=0)
    random = [
        bw.design.criteria(SPACE.sample(50, seed), SPACE, pool=pool)["maximin"] for seed in range(5)
    ]
    assert bw.design.criteria(X, SPACE, pool=pool)["maximin"] > 2 * max(random)
    means = [mu.mean() for mu in POOL.members]
    assert np.ptp(X["service"].map(bw.Distribution.mean)) > 0.97 * np.ptp(means)


@pytest.mark.parametrize("part", [POOL, bw.DistributionSpace(0, 1)])
@pytest.mark.parametrize(("criterion", "share"), [("energy", 0.0), ("lattice", 0.2)])
def test_these_criteria_give_a_small_energy_distance(part, criterion, share):
    target = part.sample(400, seed=1)

    def energy(mus):
        return 2 * bw.wasserstein_matrix(mus, target).mean() - bw.wasserstein_matrix(mus).mean()

    random = [energy(part.sample(20, seed)) for seed in range(2, 52)]
    assert energy(bw.design.distributions(part, 20, criterion, seed=0)) < np.quantile(random, share)


def test_a_simulator_gets_whole_numbers_and_levels(X, tmp_path):
    def kinds(rate, servers, site, service, minutes, rng):
        return type(servers) is int and type(minutes) is int and site in OFFSETS

    assert bw.run_design(kinds, X, checkpoint=tmp_path / "runs.jsonl")["y"].all()
    with pytest.raises(ValueError, match="another design"):
        bw.run_design(
            kinds, X.assign(site=X["site"][::-1].array), checkpoint=tmp_path / "runs.jsonl"
        )


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_run_files_keep_the_types(suffix, tmp_path):
    table = SPACE.sample(9, seed=0).drop(columns="service")
    table["code"] = pd.Categorical(["007", "=1", "NA"] * 3)
    table["grade"] = pd.Categorical([3, 1, 3] * 3, [3, 2, 1], ordered=True)
    bw.write_runs(table, tmp_path / f"runs.{suffix}")
    assert_frame_equal(bw.read_runs(tmp_path / f"runs.{suffix}"), table)


def test_a_category_is_never_a_slope(X, fit, tmp_path):
    new, labels = SPACE.sample(40, seed=1), {"south": 30, "north": 1, 7: 2}
    assert bw.compare([fit], new, bw.run_design(simulator, new)["y"])["rmse"].item() < 0.1

    def predictions(relabel):
        tables = [table.assign(site=relabel(table["site"])) for table in (X, new)]
        return bw.WassersteinGP(tables[0], fit.model.y, log="rate").fit_mle().predict(tables[1])

    assert predictions(lambda site: site).equals(
        predictions(
            lambda site: site.cat.rename_categories(labels).cat.reorder_categories([2, 30, 1])
        )
    )
    with pytest.raises(ValueError, match="'site' has the level 'east' in row 0"):
        fit.predict(new.assign(site="east"))
    with pytest.raises(ValueError, match=r'astype\("category"\)'):
        bw.WassersteinGP(X.assign(site="east"), fit.model.y)
    fit.save(tmp_path / "fit.nc")
    assert bw.load(tmp_path / "fit.nc").predict(new).equals(fit.predict(new))


def test_sobol_and_suggest_take_every_kind(fit):
    indices, table = bw.sobol(fit, SPACE, seed=0, n=1024), SPACE.sample(3000, seed=0)
    variance = bw.run_design(simulator, table)["y"].var()
    assert_allclose(indices["total"][["site", "minutes"]], [2 / 3 / variance, 0], atol=0.04)
    best = bw.suggest(fit, SPACE, 2, **QUIET)
    assert best.dtypes.equals(table.dtypes)
    assert (best["servers"][0], best["site"][0]) == (5, 7) and best["rate"][0] < 0.02


def test_suggestions_keep_away_from_runs_to_avoid_and_never_repeat():
    space = bw.Space({"a": bw.Integer(0, 3), "b": bw.Integer(0, 3)})
    grid = pd.DataFrame(np.ndindex(4, 4), columns=["a", "b"])
    made = grid[::2]
    fit = bw.WassersteinGP(made, (made["a"] - 1.2) ** 2 + made["b"]).fit_mle()
    batch = bw.suggest(fit, space, 6, avoid=grid.iloc[[1, 5]], **QUIET)
    assert not pd.concat([made, grid.iloc[[1, 5]], batch]).duplicated().any()
    with pytest.warns(UserWarning, match="only 6 different runs"):
        assert len(bw.suggest(fit, space, 7, avoid=grid.iloc[[1, 5]], **QUIET)) == 6
    with pytest.raises(ValueError, match="no run that has not"):
        bw.suggest(fit, space, avoid=grid, **QUIET)

    line, x = bw.Space({"x": bw.Interval(0, 1)}), np.linspace(0, 1, 8)
    fit = bw.WassersteinGP({"x": x}, np.cos(7 * x)).fit_mle()
    failed = bw.suggest(fit, line, **QUIET)
    assert abs(bw.suggest(fit, line, avoid=failed, **QUIET)["x"] - failed["x"]).item() > 0.05


def test_calibrating_levels_matches_enumeration(fit):
    field = SPACE.sample(3, seed=2).assign(servers=3, site=pd.Categorical(["north"] * 3))
    y = bw.run_design(simulator, field)["y"]
    unknown = {name: SPACE[name] for name in ("servers", "site", "minutes")}
    result = bw.calibrate(
        fit, field[["rate", "service"]], y, unknown, 0.4, surrogate_error=False, draws=500, **QUIET
    )
    chances = pd.Series(
        {
            (k, site): stats.norm.pdf(
                y, fit.predict(field.assign(servers=k, site=site))["mean"], 0.4
            ).prod()
            for k in range(2, 6)
            for site in OFFSETS
        }
    )
    chances, means = chances / chances.sum(), result.summary()["mean"]
    assert_allclose(means["site[north]"], chances[:, "north"].sum(), atol=0.04)
    assert_allclose(means["servers"], chances @ chances.index.get_level_values(0), atol=0.06)
    assert_allclose(result.predict(field)["mean"], y, atol=0.5)
    assert_allclose(
        [bar.get_height() for bar in bw.plots.calibration(result, "site").patches][4],
        means["site[north]"],
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior may be unreliable")  # The chains are short.
def test_a_pool_as_a_prior(fit):
    truth = POOL.sample(1, seed=9)[0]  # A barycentre, which a new gamma need not be.
    field = SPACE.sample(8, seed=3).assign(service=[truth] * 8)
    y = bw.run_design(simulator, field)["y"]
    result = bw.calibrate(
        fit, field, y, {"service": POOL}, 0.05, chains=2, draws=400, tune=140, **QUIET
    )
    after, before = (result.cdf("service", [1, 2, 3, 4], prior=flag) for flag in (False, True))
    assert (after["lower"] < truth.cdf(after.index)).all() and (
        truth.cdf(after.index) < after["upper"]
    ).all()
    assert after.eval("upper - lower").mean() < before.eval("upper - lower").mean() / 2
    members = np.ptp([mu.cdf(2) for mu in POOL.members])
    assert members < before.eval("upper - lower")[2] < 1.3 * members  # A little beyond them.


@pytest.mark.filterwarnings("ignore:The posterior may be unreliable")
def test_a_truth_beyond_the_pool_is_flagged(fit):
    field = SPACE.sample(8, seed=3).assign(service=[stats.gamma(3, scale=1.3)] * 8)
    y = bw.run_design(simulator, field)["y"]
    with pytest.warns(UserWarning, match="against a bound"):
        bw.calibrate(fit, field, y, {"service": POOL}, 0.05, chains=2, draws=100, tune=100, **QUIET)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bw.Integer(1, 2.5), "whole"),
        (lambda: bw.Interval(0, 1, log=True), "above zero"),
        (lambda: bw.Choice("abc"), "list of different"),
        (lambda: bw.Choice([1, 1]), "list of different"),
        (lambda: bw.Pool([]), "one or more"),
        (lambda: bw.Pool([[1, 2]]), "from_samples"),
        (lambda: bw.Space({"x": np.nan}), "finite number"),
        (lambda: bw.design.lh_type(bw.Space({"x": 1}), 4), "fixed"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_known_input_that_is_also_called_unknown_is_flagged(fit):
    field = SPACE.sample(6, seed=3).assign(site=pd.Categorical(["north"] * 6))
    y, unknown = (
        bw.run_design(simulator, field)["y"],
        {"servers": SPACE["servers"], "site": "north"},
    )
    with pytest.warns(UserWarning, match="different values of 'servers'"):
        bw.calibrate(fit, field.drop(columns="site"), y, unknown, 0.5, chains=1, draws=50, **QUIET)
