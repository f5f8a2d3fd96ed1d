import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from strategies import distributions, quick, weighted_samples

from bayeswass import (
    Distribution,
    DistributionSpace,
    mixed_wasserstein,
    wasserstein,
    wasserstein_matrix,
)
from bayeswass.distributions.distances import mixed
from bayeswass.distributions.distribution import vertices

KNOWN = json.loads((Path(__file__).parents[1] / "known_answers.json").read_text())["distances"]
UNIFORM, ZERO = Distribution.from_histogram([0, 1], [1]), Distribution.point(0)
orders = st.sampled_from([1, 1.5, 2, 3, 7])


def build(spec):
    if "edges" in spec:
        return Distribution.from_histogram(spec["edges"], spec["counts"])
    return Distribution.from_samples(spec["samples"], spec["weights"])


def by_quadrature(gap, pairs, p, q):
    """Theorem 1 as printed, integrated between the knots."""

    def cost(t):
        return (gap**p + sum(abs(mu.ppf(t) - nu.ppf(t)) ** p for mu, nu in pairs)) ** (q / p)

    knots = np.unique(np.concatenate([vertices(mu)[0] for pair in pairs for mu in pair]))
    parts = (integrate.quad(cost, *ends, epsabs=0, full_output=True) for ends in pairwise(knots))
    return sum(part[0] for part in parts) ** (1 / q)


@pytest.mark.parametrize("case", KNOWN)
def test_known_answers(case):
    mu, nu = build(case["a"]), build(case["b"])
    for p, value in case["wasserstein"].items():
        assert wasserstein(mu, nu, int(p)) == pytest.approx(value, abs=1e-7)
    for known in case["mixed"]:
        found = mixed_wasserstein(case["x"], mu, case["y"], nu, known["p"], known["q"])
        assert found == pytest.approx(known["value"], abs=1e-7)


@quick
@given(weighted_samples(), weighted_samples(), orders)
def test_samples_agree_with_pot(a, b, p):
    (u, u_weights), (v, v_weights) = np.array(a, dtype=float), np.array(b, dtype=float)
    power = ot.wasserstein_1d(u, v, u_weights / u_weights.sum(), v_weights / v_weights.sum(), p)
    found = wasserstein(Distribution.from_samples(*a), Distribution.from_samples(*b), p)
    assert found**p == pytest.approx(power, abs=1e-14 * np.ptp([*u, *v]) ** p)


@quick
@given(distributions, distributions, orders, orders, st.sampled_from([0, 0.01, 2]))
def test_mixed_distance_agrees_with_quadrature(mu, nu, p, q, gap):
    expected = by_quadrature(gap, [(mu, nu)], p, q)
    assert mixed_wasserstein(gap, mu, 0, nu, p, q) == pytest.approx(expected, rel=1e-5, abs=1e-12)
    if gap == 0:
        assert wasserstein(mu, nu, q) == pytest.approx(expected, rel=1e-5, abs=1e-12)


def test_mixed_distance_with_two_distribution_inputs():
    pairs = [(build(case["a"]), build(case["b"])) for case in KNOWN[:2]]
    expected = by_quadrature(0.5, pairs, 2, 3)
    assert mixed(np.array([0.3, -0.4]), pairs, 2, 3) == pytest.approx(expected, rel=1e-8)


@quick
@given(st.lists(distributions, min_size=3, max_size=5), orders)
def test_metric_properties(mus, p):
    d = wasserstein_matrix(mus, p=p)
    # The last bit depends on whether a design compiled the distance first; see `compiling`.
    np.testing.assert_allclose(d, wasserstein_matrix(mus, mus, p), rtol=0, atol=1e-14)
    singly = [[wasserstein(mu, nu, p) for mu in mus] for nu in mus]
    np.testing.assert_allclose(d, singly, rtol=0, atol=1e-14)
    assert not d.diagonal().any()
    assert (d[:, None] <= d[:, :, None] + d + 1e-12).all()
    assert (d <= wasserstein_matrix(mus, p=p + 1) + 1e-12).all()


@pytest.mark.parametrize("p", [1, 1.001, 2, 2.5, 400])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_closed_forms_in_any_unit(p, unit):
    wide = Distribution.from_histogram([-unit, 3 * unit], [1])
    expected = unit * 3 * ((3 + 3.0**-p) / (4 * (p + 1))) ** (1 / p)
    assert wasserstein(wide, ZERO, p) / expected == pytest.approx(1, rel=1e-12)
    assert mixed_wasserstein([], wide, [], ZERO, 3, p) / expected == pytest.approx(1, rel=1e-9)
    assert wasserstein(Distribution.point(unit), ZERO, p) / unit == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_no_precision_is_lost_far_from_zero(p):
    edges = np.arange(5) / 4
    near, far = (
        [Distribution.from_histogram(edges + shift, c) for c in ([1, 0, 5, 3], [2, 7, 1, 1])]
        for shift in (0, 2.0**40)
    )
    assert wasserstein(*far, p) == pytest.approx(wasserstein(*near, p), rel=1e-13)
    nudged = Distribution.from_histogram(edges + 2.0**-40, [1, 0, 5, 3])
    assert wasserstein(near[0], nudged, p) * 2.0**40 == pytest.approx(1, rel=1e-12)


def test_normals_have_their_closed_form():
    assert wasserstein(stats.norm(0, 1), stats.norm(3, 5)) == pytest.approx(5, rel=1e-4)


def test_threads_do_not_change_a_large_matrix(monkeypatch):
    mus = DistributionSpace(0, 1).sample(201, seed=0)
    monkeypatch.setattr("bayeswass.support.threads.cores", lambda: 3)
    threaded = wasserstein_matrix(mus)
    monkeypatch.setattr("bayeswass.support.threads.cores", lambda: 1)
    np.testing.assert_array_equal(threaded, wasserstein_matrix(mus))
    quantiles = np.array([mu.ppf((np.arange(20_000) + 0.5) / 20_000) for mu in mus])
    by_grid = np.sqrt(np.mean((quantiles - quantiles[100]) ** 2, axis=1))
    np.testing.assert_allclose(threaded[100], by_grid, atol=1e-4)


def test_empty_lists():
    assert wasserstein_matrix([]).shape == (0, 0)
    assert wasserstein_matrix([ZERO], []).shape == (1, 0)


@pytest.mark.parametrize("p", [0.5, np.inf, np.nan, "2"])
def test_bad_order(p):
    with pytest.raises(ValueError, match="p must be"):
        wasserstein(UNIFORM, ZERO, p)
    with pytest.raises(ValueError, match="q must be"):
        mixed_wasserstein(0, UNIFORM, 1, ZERO, q=p)


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"nu is a list.*from_samples, \.from_histogram"):
        wasserstein(UNIFORM, [1, 2, 3])
    with pytest.raises(TypeError, match=r"mus\[1\] is a ndarray"):
        wasserstein_matrix([UNIFORM, np.ones(3)])
    with pytest.raises(TypeError, match="list of distributions"):
        wasserstein_matrix(UNIFORM)
    with pytest.raises(ValueError, match="x has 2 numbers and y has 1"):
        mixed_wasserstein([0, 1], UNIFORM, [0], ZERO)
    with pytest.raises(ValueError, match="in blocks"):
        wasserstein_matrix([ZERO] * 40_000)
