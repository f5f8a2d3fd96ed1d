"""Joint distributions, sliced W2, and models that take them."""

import pickle

import numpy as np
import ot
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import QUIET
from scipy import stats

import bayeswass as bw
from bayeswass.distributions.joint import boxes
from bayeswass.distributions.sliced import even_directions

Joint = bw.JointDistribution


def pairs(n, seed):
    """Correlated lognormal pairs, and a response that needs their dependence."""
    rng, points = np.random.default_rng(seed), []
    for rho, size in zip(rng.uniform(-0.9, 0.9, n), rng.integers(40, 60, n)):
        logs = rng.multivariate_normal(rng.uniform(-0.2, 0.2, 2), [[1, rho], [rho, 1]], size) / 2
        points.append(pd.DataFrame(np.exp(logs), columns=["size", "due"]))
    x = rng.random(n)
    y = [(own.sum(axis=1) - 2 - at).clip(0).mean() for own, at in zip(points, x)]
    return pd.DataFrame({"x": x, "job": [*map(Joint.from_samples, points)]}), np.array(y), points


X, Y, POINTS = pairs(70, 0)


@pytest.fixture(scope="module")
def fit():
    return bw.WassersteinGP(X[:50], Y[:50], "matern52", metric="learned").fit_map()


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.integers(2, 10), st.booleans())
def test_samples_agree_with_numpy_and_pot(seed, d, weighted):
    rng = np.random.default_rng(seed)
    a, b = (rng.normal(size=(n, d)) for n in (12, 17))
    v, w = (rng.dirichlet(np.ones(n)) if weighted else np.full(n, 1 / n) for n in (12, 17))
    mu, nu = Joint.from_samples(a, 7 * v), Joint.from_samples(b, w)
    assert_allclose(mu.mean(), v @ a, atol=1e-12)
    assert_allclose(mu.cov(), np.cov(a.T, aweights=v, ddof=0), atol=1e-12)
    assert_allclose(mu.expect(lambda t: t[:, 0] * t[:, 1]), v @ (a[:, 0] * a[:, 1]))
    assert bw.wasserstein(mu.marginal(1), bw.Distribution.from_samples(a[:, 1], v)) < 1e-7
    expected = ot.sliced_wasserstein_distance(a, b, v, w, projections=even_directions(range(d)).T)
    assert_allclose(bw.sliced_wasserstein(mu, nu), expected, rtol=1e-9)
    assert pickle.loads(pickle.dumps(mu)) == mu


@pytest.mark.parametrize(("d", "tolerance"), [(2, 0.01), (5, 0.03)])
def test_gaussians_against_the_closed_form(d, tolerance):
    rng = np.random.default_rng(d)
    z = stats.norm.ppf(stats.qmc.Sobol(d, rng=rng).random(4096))
    u = rng.normal(size=(50_000, d))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    for _ in range(4):
        shift, (a, b) = rng.normal(0, 0.3, d), rng.normal(size=(2, d, d))
        gaps = (u @ shift) ** 2 + (
            np.linalg.norm(u @ a.T, axis=1) - np.linalg.norm(u @ b.T, axis=1)
        ) ** 2
        got = bw.sliced_wasserstein(Joint.from_samples(z @ a + shift), Joint.from_samples(z @ b))
        assert_allclose(got, np.sqrt(gaps.mean()), rtol=tolerance)


def test_a_histogram_spreads_over_its_cells():
    mu = Joint.from_histogram({"u": [0, 1, 3], "v": [0, 2]}, [[1], [3]])
    assert_allclose(mu.mean(), [1.625, 1])
    assert_allclose(mu.cov().diagonal(), [mu.marginal("u").var(), 1 / 3])
    assert mu.marginal("u") == bw.Distribution.from_histogram([0, 1, 3], [1, 3])
    assert_allclose(mu.expect(lambda t: t[:, 1] ** 4), 3.2)
    sample = Joint.from_samples(pd.DataFrame(mu.rvs(5000, 0)[:, ::-1], columns=["v", "u"]))
    assert bw.sliced_wasserstein(mu, sample) < 0.06


def test_a_matrix_is_its_pairs():
    mus = list(X["job"][:4])
    assert_allclose(
        bw.sliced_wasserstein(mus), [[bw.sliced_wasserstein(a, b) for b in mus] for a in mus]
    )


def test_the_model_learns_the_dependence(fit, tmp_path):
    apart = X.drop(columns="job").assign(
        **{k: [mu.marginal(k) for mu in X["job"]] for k in ("size", "due")}
    )
    marginals = bw.WassersteinGP(apart[:50], Y[:50], noise="estimate").fit_map()
    ours, theirs = bw.compare([fit], X[50:], Y[50:]), bw.compare([marginals], apart[50:], Y[50:])
    assert ours["rmse"].item() < min(0.15 * Y.std(), theirs["rmse"].item() / 2)
    fit.save(tmp_path / "fit.nc")
    assert bw.load(tmp_path / "fit.nc").predict(X[50:]).equals(fit.predict(X[50:]))


@pytest.mark.parametrize("metric", ["w2", "learned"])
def test_units_order_and_a_constant_coordinate_do_not_matter(metric):
    def predictions(change, later=lambda own: own):
        mus = [
            Joint.from_samples(later(change(own)) if i >= 40 else change(own))
            for i, own in enumerate(POINTS[:45])
        ]
        table = X[:45].assign(job=mus)
        return (
            bw.WassersteinGP(table[:40], Y[:40], "matern52", metric=metric)
            .fit_mle()
            .predict(table[40:])
        )

    plain = predictions(lambda own: own)
    changed = predictions(
        lambda own: (own * [1e3, 1e-2] + [50, 0])[::-1], lambda own: own[["due", "size"]]
    )
    assert_allclose(changed, plain, atol=1e-4)
    assert_allclose(predictions(lambda own: own.assign(still=3.0))["mean"], Y[40:45], atol=0.1)


def test_pymc_takes_them(fit, uncompiled):
    kernel = bw.WassersteinKernel(X[:4], [0.0, 1.0])
    scales = np.sqrt(
        np.mean([own.var(ddof=0) for own in POINTS[:4]], axis=0)
        + np.var([own.mean() for own in POINTS[:4]], axis=0)
    )
    scaled = [Joint.from_samples(own / scales) for own in POINTS[:4]]
    assert_allclose(
        kernel(kernel.encode(X[:4])).eval(), np.exp(-(bw.sliced_wasserstein(scaled) ** 2))
    )
    assert_allclose(fit.expression(X[50:53])[0].eval(), fit.predict(X[50:53])["mean"], atol=1e-7)
    assert np.isfinite([*fit.model.build_model().point_logps().values()]).all()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_run_files_hold_them(suffix, tmp_path):
    grids = [Joint.from_histogram([[0, 1, 3], [0, 2]], [[k], [3]]) for k in range(3)]
    table = X[:3].assign(grid=grids)
    bw.write_runs(table, tmp_path / f"runs.{suffix}")
    again = bw.read_runs(tmp_path / f"runs.{suffix}")
    assert list(again) == list(table) and list(again["grid"]) == grids
    for a, b in zip(again["job"], table["job"]):
        assert a.names == b.names and np.array_equal(boxes(a)[0], boxes(b)[0])


def test_a_pool_of_them_serves_by_its_members(fit):
    space = bw.Space({"x": bw.Interval(0, 1), "job": bw.Pool(X["job"])})
    design = bw.design.lh_type(space, 12, **QUIET)
    for table in (design, space.sample(5, seed=0), bw.suggest(fit, space, 2, **QUIET)):
        assert set(table["job"]) <= set(X["job"])
    assert design["job"].nunique() == 12
    assert bw.sobol(fit, space, seed=0, n=64)["total"].between(0.1, 0.9).all()
    assert len(bw.plots.clouds(design[:3]).collections[0].get_offsets()) == len(
        boxes(design["job"][0])[0]
    )
    with pytest.raises(TypeError, match="'job' is a joint distribution"):
        bw.calibrate(fit, X[:2], Y[:2], {"job": space["job"]})


def with_cell(cell):
    return bw.WassersteinGP(X[:9].assign(job=[*X["job"][:8], cell]), Y[:9])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Joint.from_samples(np.ones((2, 50))), "transposed"),
        (lambda: Joint.from_samples(np.ones((50, 11))), "2 to 10"),
        (lambda: Joint.from_samples([1, 2, 3]), "Distribution.from_samples"),
        (lambda: Joint.from_samples([[1, 2], [np.nan, 3]]), "position 1"),
        (lambda: Joint.from_samples([[1, 2], [1, 3]], [1, -1]), "negative"),
        (lambda: Joint.from_histogram([[0, 1, 2], [0, 1]], [[1, 1]]), "transposed"),
        (lambda: with_cell(Joint.from_samples(np.eye(3))), "row 8, has the 3 coordinates"),
        (
            lambda: with_cell(Joint.from_samples(POINTS[0].rename(columns={"due": "late"}))),
            "'late'",
        ),
        (lambda: with_cell(stats.norm()), "row 8.*where a joint distribution belongs"),
        (lambda: bw.WassersteinGP(X, Y, log="job"), "joint distribution has no logarithm"),
        (lambda: bw.WassersteinGP(X, Y, trend=bw.Trend(h=np.log)), "takes no h"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
