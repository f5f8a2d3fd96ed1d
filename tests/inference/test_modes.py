"""Sampling mixtures whose weights are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import numerical_gradient
from scipy import special, stats

from bayeswass.inference import jumps, nuts, peaks
from bayeswass.inference.diagnostics import faults

SETTINGS = nuts.Settings(draws=500, chains=4, tune=150)


class Mixture:
    """Products of logistic densities, which Laplace's approximation does not fit."""

    def __init__(self, weights, centres, widths):
        self.weights, self.centres, self.widths = map(np.array, (weights, centres, widths))

    def terms(self, x):
        z = (x[..., None, :] - self.centres) / self.widths
        logs = (-z - 2 * np.logaddexp(0, -z) - np.log(self.widths)).sum(axis=-1)
        return np.log(self.weights) + logs, z

    def __call__(self, x):
        logs, z = self.terms(x)
        total = np.logaddexp.reduce(logs)
        return total, np.exp(logs - total) @ (-np.tanh(z / 2) / self.widths)

    def sample(self, modes=None, settings=SETTINGS):
        modes, rng = list(self.centres if modes is None else modes), np.random.default_rng(0)
        return nuts.run(self, modes, settings, rng, widest=30.0, threads=False)


def two_modes(size, weight):
    widths = np.array([[0.2], [1.0]]) * np.exp(
        np.random.default_rng(size).normal(0, 0.3, (2, size))
    )
    return Mixture([1 - weight, weight], [np.zeros(size), np.full(size, 20.0)], widths)


@pytest.mark.parametrize(("size", "weight"), [(3, 0.5), (15, 0.5), (15, 0.2)])
def test_modes_of_unequal_widths_get_their_shares(size, weight):
    target = two_modes(size, weight)
    x, statistics = target.sample()
    logs, z = target.terms(x)
    which = logs.argmax(axis=2)
    assert_allclose(which.mean(), weight, atol=0.05)
    own = np.take_along_axis(z, which[..., None, None], axis=2)
    assert stats.kstest(own.ravel(), "logistic").statistic < 0.03
    assert_allclose(statistics["lp"], special.logsumexp(logs, axis=2))
    kinetic = (statistics["energy"] + statistics["lp"]).to_numpy()
    kinetic -= kinetic.mean(axis=1, keepdims=True)  # Newer nutpie adds a constant to each chain.
    assert_allclose(kinetic.var(), size / 2, rtol=0.25)  # Half a chi-square, in either mode.
    assert abs(np.corrcoef(kinetic.ravel(), which.ravel())[0, 1]) < 0.1


def test_the_stacked_density_has_the_right_gradient():
    target = Mixture([0.3, 0.3, 0.4], [[0, 0], [5, 3], [-4, 6]], [[1, 0.5], [0.4, 0.7], [0.6, 1]])
    stack = peaks.Stack(target, peaks.separate(target, list(1.0 * target.centres), widest=30))
    assert len(stack) == 3
    for z in np.random.default_rng(0).normal(0, 2, (5, 2)):
        assert_allclose(stack(z)[1], numerical_gradient(lambda v: stack(v)[0], z), atol=1e-6)


def test_a_mode_that_is_not_visited_is_reported(monkeypatch):
    monkeypatch.setattr(peaks, "_MOST_PEAKS", 1)
    assert "seems to hold 30% of the mass" in " ".join(faults(*two_modes(3, 0.3).sample()))


def ridge(x):
    gap = x[1] - x[0] ** 2
    return -(x[0] ** 2 + 25 * gap**2) / 2, np.array([50 * gap * x[0] - x[0], -25 * gap])


def test_statistics_describe_the_point_after_a_jump():
    rng = np.random.default_rng(0)
    x, statistics = nuts.run(ridge, [np.zeros(2)], SETTINGS, rng, widest=3.0, threads=False)
    assert statistics["jumped"].mean() > 0.2
    assert_allclose(statistics["lp"], ridge(np.moveaxis(x, 2, 0))[0], atol=1e-9)
    kinetic = (statistics["energy"] + statistics["lp"]).to_numpy()
    assert_allclose(kinetic.var(axis=1).mean(), 1, rtol=0.25)  # Half a chi-square on two degrees.


def test_jumps_leave_the_density_unchanged():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 1000, 2))
    x[..., 1] = x[..., 0] ** 2 + x[..., 1] / 5
    lp = ridge(np.moveaxis(x, 2, 0))[0]
    assert jumps.mix(lambda at: ridge(at)[0], x, lp, rng, threads=False).mean() > 0.5
    scores = np.append(x[..., 0], 5 * (x[..., 1] - x[..., 0] ** 2))
    assert stats.kstest(scores, "norm").pvalue > 0.001


def test_a_skewed_density_is_straightened_and_sampled_exactly():
    """Each coordinate is the log of a gamma variable: a cliff on one side, and a long tail."""
    shapes, rng = np.array([0.3, 0.5, 4.0]), np.random.default_rng(0)

    def density(x):
        return (shapes * x - np.exp(x)).sum(axis=-1), shapes - np.exp(x)

    settings = nuts.Settings(draws=1000, chains=4, tune=300)
    x, statistics = nuts.run(density, [np.log(shapes)], settings, rng, widest=5.0, threads=False)
    assert statistics["n_steps"].mean() <= 3
    assert_allclose(statistics["lp"], density(x)[0], atol=1e-9)
    for column, shape in zip(np.concatenate(x).T, shapes):
        assert stats.kstest(column, stats.loggamma(shape).cdf).statistic < 0.035
