import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from scipy import integrate, special, stats
from strategies import distributions, quick, weighted_samples

from bayeswass import Distribution, wasserstein

EDGES, COUNTS = [-1, 0, 0.5, 2, 3, 4], [0, 3, 0, 1, 4]
HISTOGRAM = Distribution.from_histogram(EDGES, COUNTS)
UNIFORM = Distribution.from_histogram([0, 1], [1])


def error_in_sd(mu, ppf, sd):
    """W2 to a quantile function, by the rectangle rule over normal scores."""
    z, step = np.linspace(-6.9, 6.9, 20_001, retstep=True)
    u = special.ndtr(z)
    return np.sqrt(step * stats.norm.pdf(z) @ (mu.ppf(u) - ppf(u)) ** 2) / sd


def test_histogram_agrees_with_scipy():
    reference = stats.rv_histogram((COUNTS, EDGES), density=False)
    x, u = np.linspace(-2, 5, 57), np.linspace(0.01, 0.99, 40)
    np.testing.assert_allclose(HISTOGRAM.cdf(x), reference.cdf(x), atol=1e-15)
    np.testing.assert_allclose(HISTOGRAM.ppf(u), reference.ppf(u), rtol=1e-14)
    assert HISTOGRAM.mean() == pytest.approx(reference.mean())
    assert HISTOGRAM.std() == pytest.approx(reference.std())
    assert HISTOGRAM.support() == (0, 4)
    assert stats.kstest(HISTOGRAM.rvs(5000, random_state=0), reference.cdf).pvalue > 1e-3


@quick
@given(weighted_samples())
def test_samples_agree_with_numpy(sample):
    values, weights = map(np.array, sample)
    mu = Distribution.from_samples(values, weights)
    mean = np.average(values, weights=weights)
    assert mu.mean() == pytest.approx(mean, abs=1e-9)
    assert mu.var() == pytest.approx(np.average((values - mean) ** 2, weights=weights), abs=1e-9)
    below = (values <= values[:, None]) @ weights / weights.sum()
    np.testing.assert_allclose(mu.cdf(values), below, atol=1e-14)
    assert np.isin(mu.rvs(20, random_state=0), values).all()


def test_cdf_and_ppf_take_the_usual_side_of_a_jump():
    mu = Distribution.from_samples([1, 2, 4, 4])
    assert mu.cdf([-np.inf, 0.9, 1, 3, 4, np.inf]).tolist() == [0, 0, 0.25, 0.5, 1, 1]
    assert mu.ppf([0, 0.25, 0.26, 0.5, 0.51, 1]).tolist() == [1, 1, 2, 2, 4, 4]
    assert isinstance(mu.cdf(1), float)
    assert mu.ppf(np.full((2, 3), 0.5)).shape == (2, 3)
    assert np.isnan(mu.cdf(np.nan))


@quick
@given(distributions)
def test_ppf_inverts_cdf(mu):
    u = np.linspace(0, 1, 101)
    x = mu.ppf(u)
    assert (np.diff(x) >= 0).all()
    assert (x[0], x[-1]) == mu.support()
    assert (mu.cdf(x + 1e-12) >= u - 1e-12).all()
    assert (mu.cdf(x - 1e-12) <= u + 1e-12).all()


def test_order_and_scale_do_not_matter():
    tidy = Distribution.from_samples([1, 2, 3], [0.25, 0.25, 0.5])
    assert tidy == Distribution.from_samples([3, 9, 1, 2], [50, 0, 25, 25])
    assert tidy == Distribution.from_samples([3, 1, 3, 2])
    assert tidy == Distribution.from_samples([1, 2, 3], [2.0**1022, 2.0**1022, 2.0**1023])
    assert tidy == Distribution.from_histogram([1, 1, 2, 2, 3, 3, 3], [1, 0, 1, 0, 1, 1])
    assert Distribution.from_histogram(EDGES, np.divide(COUNTS, 8)) == HISTOGRAM
    assert Distribution.from_cdf([4, 0, 3, 0.5, 2], [100, 0, 50, 37.5, 37.5]) == HISTOGRAM


@pytest.mark.parametrize("end", [99.97, 100.03])
def test_rounded_cdf_is_rescaled(end):
    mu = Distribution.from_cdf([0, 1, 2], [0, 40, end])
    assert mu.support() == (0, 2)
    assert mu.cdf(1) == pytest.approx(40 / end)


def test_missing_tails_follow_the_stated_rule():
    table = [10, 50, 90], [1, 2, 4]
    with pytest.raises(ValueError, match=r"0\.1 to 0\.9.*tails='clip'"):
        Distribution.from_quantiles(*table)
    clipped = Distribution.from_quantiles(*table, tails="clip")
    assert clipped.ppf([0, 0.05, 0.3, 0.95]).tolist() == pytest.approx([1, 1, 1.5, 4])
    assert Distribution.from_quantiles(*table, tails="extend").support() == (0.75, 4.5)


def test_tied_quantiles_make_an_atom():
    mu = Distribution.from_quantiles([0, 0.25, 0.75, 1], [0, 1, 1, 2])
    assert mu.cdf(1) - mu.cdf(1 - 1e-12) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("constructor", "arguments", "message"),
    [
        ("from_samples", ([1, 2], [1, -1]), "negative.*position 1"),
        ("from_samples", ([1, 2], [0, 0]), "all zero"),
        ("from_samples", ([1, 2], [1, np.inf]), "finite"),
        ("from_samples", ([1, np.nan],), "finite.*position 1"),
        ("from_samples", ([1, 2], [1]), "Expected 2 weights"),
        ("from_samples", ([],), "non-empty"),
        ("from_samples", ([[1, 2], [3, 4]],), "flat"),
        ("from_samples", (["one"],), "must be numbers"),
        ("from_histogram", ([0, 1], [1, 1]), "Expected 1 counts"),
        ("from_histogram", ([0, 2, 1], [1, 1]), "increasing"),
        ("from_cdf", ([0, 1, 2, 3], [0, 0.6, 0.5, 1]), "cannot fall.*0.6 at 1"),
        ("from_cdf", ([0, 1, 2], [0, 1]), "3 values but 2"),
        ("from_cdf", ([0, 1], [0, 250]), "from_histogram"),
        ("from_quantiles", ([0, 0.5, 1], [0, 2, 1]), "cannot fall"),
        ("point", ([1, 2],), "one number"),
        ("from_scipy", (stats.cauchy(),), "infinite"),
        ("from_scipy", (stats.t(2),), "infinite"),
        ("from_scipy", (stats.invweibull(1.5),), "infinite"),
        ("from_scipy", (stats.invweibull(0.8),), "infinite"),
        ("from_scipy", (stats.norm([0, 1]),), "array parameters"),
    ],
)
def test_bad_input_is_refused(constructor, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(Distribution, constructor)(*arguments)


def test_other_objects_are_not_guessed_at():
    with pytest.raises(TypeError, match="from_samples"):
        Distribution([1, 2, 3])
    with pytest.raises(TypeError, match="frozen"):
        Distribution.from_scipy(stats.gamma)


@pytest.mark.parametrize(
    "dist",
    [
        stats.norm(1e9, 1),
        stats.norm(0, 1e-12),
        stats.beta(0.1, 0.1),
        stats.gamma(0.05),
        stats.lognorm(1),
        stats.t(3),
        stats.pareto(4),
        stats.dweibull(5),
        stats.truncnorm(-1e6, 1e6),
        stats.geom(1e-4),
        stats.randint(0, 10**7),
    ],
    ids=lambda dist: f"{dist.dist.name}{dist.args}",
)
def test_scipy_distributions_meet_the_stated_accuracy(dist):
    mu = Distribution.from_scipy(dist)
    assert error_in_sd(mu, dist.ppf, dist.std()) < 1e-3
    assert mu.std() == pytest.approx(dist.std(), rel=1e-3)


@pytest.mark.parametrize(
    "dist",
    [
        stats.poisson(3, 0.1),
        stats.binom(n=10**9, p=1e-9, loc=-2),
        stats.bernoulli(1),
        stats.skellam(3, 4),
        stats.zipf(6),
        stats.rv_discrete(values=([0.5, 1, 3], [0, 0.4, 0.6])),
        stats.rv_discrete(values=([0.5, 1, 3], [0.2, 0.2, 0.6]))(loc=1),
    ],
)
def test_discrete_distributions_keep_their_atoms(dist):
    mu, x = Distribution.from_scipy(dist), np.arange(-20, 40) + 0.25
    np.testing.assert_allclose(mu.cdf(x), dist.cdf(x), atol=1e-10)
    assert mu.std() == pytest.approx(dist.std(), rel=1e-5)


def test_scipy_uniform_and_random_variables():
    assert Distribution.from_scipy(stats.uniform()) == UNIFORM
    assert wasserstein(stats.Normal(mu=1, sigma=2), stats.norm(1, 2)) < 1e-9


def test_a_heavy_tail_that_is_cut_warns():
    with pytest.warns(UserWarning, match="lost 9.1% of the variance"):
        Distribution.from_scipy(stats.t(2.2))


def test_expect_agrees_with_quadrature():
    pdf = stats.rv_histogram((COUNTS, EDGES), density=False).pdf
    expected = integrate.quad(lambda x: math.cos(9 * x) * pdf(x), -1, 4, points=EDGES[1:-1])[0]
    assert HISTOGRAM.expect(lambda x: np.cos(9 * x)) == pytest.approx(expected, abs=1e-12)
    assert HISTOGRAM.expect(lambda x: math.cos(9 * x)) == pytest.approx(expected, abs=1e-12)
    assert Distribution.point(2).expect(np.exp) == pytest.approx(math.exp(2))
    assert HISTOGRAM.expect() == HISTOGRAM.mean()


@pytest.mark.parametrize(
    ("h", "ppf", "sd"),
    [
        (lambda x: np.exp(8 * x), lambda u: np.exp(8 * u), 645),
        (lambda x: (2 * x - 1) ** 2, np.square, 0.298),
        (lambda x: abs(x - 0.4) < 0.01, lambda u: u > 0.98, 0.14),
        (lambda x: np.cos(200 * np.pi * x), lambda u: -np.cos(np.pi * u), 0.707),
        (lambda x: max(x, 0.3), lambda u: np.maximum(u, 0.3), 0.23),
        (lambda x: x > 0.3, lambda u: u > 0.3, 0.458),
    ],
)
def test_transform_meets_the_stated_accuracy(h, ppf, sd):
    assert error_in_sd(UNIFORM.transform(h), ppf, sd) < 1e-3


def test_transform_is_exact_for_atoms_and_lines():
    assert Distribution.from_samples([-2, 1, 2]).transform(abs) == Distribution.from_samples(
        [1, 2, 2]
    )
    mirrored = Distribution.from_histogram(1 - 2 * np.array(EDGES[::-1]), COUNTS[::-1])
    assert HISTOGRAM.transform(lambda x: 1 - 2 * x) == mirrored
    assert HISTOGRAM.transform(lambda x: 3) == Distribution.point(3)
    with pytest.raises(ValueError, match="not finite at 0"):
        UNIFORM.transform(np.log)


def test_moments_far_from_zero():
    far = Distribution.from_histogram(np.add(EDGES, 2.0**40), COUNTS)
    assert far.std() == pytest.approx(HISTOGRAM.std(), rel=1e-7)


def test_a_distribution_is_an_immutable_value():
    edges = np.array([0.0, 1.0])
    mu = Distribution.from_histogram(edges, [1])
    edges[1] = 5
    assert {mu, pickle.loads(pickle.dumps(mu)), copy.deepcopy(mu)} == {UNIFORM}
    assert hash(Distribution.point(-0.0)) == hash(Distribution.point(0))
    with pytest.raises(AttributeError, match="cannot be changed"):
        mu.name = "uniform"


def test_densities_are_noticed_and_can_be_declared():
    edges, heights = [0, 1, 2, 6], [0.4, 0.2, 0.1]
    with pytest.warns(UserWarning, match="density=True"):
        assert Distribution.from_histogram(edges, heights).mean() == pytest.approx(9 / 7)
    assert Distribution.from_histogram(edges, heights, density=True).mean() == pytest.approx(2.1)
    Distribution.from_histogram([0, 2, 4], [0.3, 0.2])  # Equal bins mean the same either way.


def test_masked_entries_count_as_missing():
    with pytest.raises(ValueError, match="masked entry at position 1"):
        Distribution.from_samples(np.ma.masked_equal([1, -999, 3], -999))
    assert Distribution.from_samples(np.ma.masked_equal([1, 3], -999)).mean() == 2
