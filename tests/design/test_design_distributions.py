"""Designs of distributions, and the two optimisers behind them."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq, isotonic_regression
from strategies import quick

import bayeswass as bw
from bayeswass import design
from bayeswass.design import coordinate_descent, quantile_ascent
from bayeswass.design.objective import Objective
from bayeswass.distributions.distances import pack
from bayeswass.spaces.parts import histograms

UNIT = bw.DistributionSpace(0, 1, tau=3)
BEST_KNOWN = {
    2: {3: 0.4708, 6: 0.3325, 20: 0.1968, 40: 0.1525, 100: 0.1128},
    1: {3: 0.3331, 6: 0.2392, 20: 0.1381, 40: 0.1067, 100: 0.0766},
}
seeds = st.integers(0, 2**32)


def pairwise(mus, p=2):
    return bw.wasserstein_matrix(mus, p=p)[np.triu_indices(len(mus), 1)]


def radius(mus, pool, p=2):
    return bw.wasserstein_matrix(mus, pool, p).min(axis=0).max()


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("n", [3, 6, 20])
def test_maximin_reaches_the_best_known_distance(n, p):
    assert pairwise(design.distributions(UNIT, n, p=p, seed=0), p).min() >= 0.98 * BEST_KNOWN[p][n]


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("n", [3, 6, 20, 40, 100])
def test_maximin_does_so_for_any_seed(n, p):
    found = [pairwise(design.distributions(UNIT, n, p=p, seed=s), p).min() for s in range(1, 4)]
    assert min(found) >= 0.98 * BEST_KNOWN[p][n]


@pytest.mark.parametrize(("tau", "p"), [(1.25, 2), (2, 1), (4, 3), (40, 2)])
def test_two_runs_are_the_two_extreme_blocks(tau, p):
    mus = design.distributions(bw.DistributionSpace(-3, 7, tau), 2, p=p, starts=2, seed=0)
    assert bw.wasserstein(*mus, p) == pytest.approx(10 * (1 - 1 / tau), rel=1e-9)


@settings(quick, max_examples=15)
@given(
    low=st.floats(-1e3, 1e3),
    width=st.floats(1e-2, 1e3),
    tau=st.floats(1.001, 100),
    n=st.integers(2, 7),
    criterion=st.sampled_from(["maximin", "minimax", "phi_p"]),
    p=st.sampled_from([1, 1.5, 2, 4, 300]),
    seed=seeds,
)
def test_runs_differ_and_respect_the_cap_and_the_support(low, width, tau, n, criterion, p, seed):
    space = bw.DistributionSpace(low, low + width, tau)
    pool = space.sample(30, seed) if criterion == "minimax" else None
    mus = design.distributions(space, n, criterion, p, pool=pool, starts=1, seed=seed)
    assert len(mus) == n
    assert pairwise(mus).min() > 0
    for mu in mus:
        assert space.low <= mu.support()[0] <= mu.support()[1] <= space.high
        assert np.diff(mu.cdf(np.linspace(space.low, space.high, 201))).max() <= tau / 200 + 1e-8


def test_a_seed_fixes_the_design_on_any_number_of_threads(monkeypatch):
    def run(seed, threads):
        monkeypatch.setattr("bayeswass.support.threads.cores", lambda: threads)
        return design.distributions(UNIT, 9, starts=3, seed=seed)

    assert run(1, threads=1) == run(1, threads=3) != run(2, threads=1)


def test_each_criterion_and_order_wins_on_its_own_terms():
    pool = UNIT.sample(200, seed=1)
    options = {
        "maximin": {},
        "w1": {"p": 1},
        "w4": {"p": 4},
        "phi": {"criterion": "phi_p", "exponent": 3},
        "minimax": {"criterion": "minimax", "pool": pool},
    }
    losses = {
        "maximin": lambda mus: -pairwise(mus).min(),
        "w1": lambda mus: -pairwise(mus, 1).min(),
        "w4": lambda mus: -pairwise(mus, 4).min(),
        "phi": lambda mus: np.sum(pairwise(mus) ** -3),
        "minimax": lambda mus: radius(mus, pool),
    }
    found = {k: design.distributions(UNIT, 10, starts=2, seed=0, **o) for k, o in options.items()}
    for name, loss in losses.items():
        assert min(found, key=lambda k: loss(found[k])) == name


def test_minimax_finds_the_known_cover_of_shifted_blocks():
    # The pool is a segment of length 0.6, which three runs cover with a radius of 0.1.
    pool = [bw.Distribution.from_histogram([s, s + 0.4], [1]) for s in np.linspace(0, 0.6, 121)]
    mus = design.distributions(UNIT, 3, "minimax", pool=pool, seed=0)
    assert radius(mus, pool) == pytest.approx(0.1, rel=0.03)
    assert [mu.mean() for mu in mus] == pytest.approx([0.3, 0.5, 0.7], abs=0.005)


def test_the_default_pool_covers_fresh_shapes_better_than_maximin():
    fresh = UNIT.sample(500, seed=5)
    minimax, maximin = (
        design.distributions(UNIT, 8, criterion, starts=1, seed=0)
        for criterion in ("minimax", "maximin")
    )
    assert radius(minimax, fresh) < 0.8 * radius(maximin, fresh)


def test_a_pool_may_hold_samples_and_scipy_distributions():
    rng = np.random.default_rng(0)
    pool = [stats.norm(12, 1), stats.norm(12.2, 1)]
    pool += [bw.Distribution.from_samples(rng.normal(centre, 1, 5000)) for centre in (17.8, 18)]
    mus = design.distributions(bw.DistributionSpace(10, 20, 5), 2, "minimax", pool=pool, seed=0)
    assert [mu.mean() for mu in mus] == pytest.approx([12.1, 17.9], abs=0.1)


@pytest.mark.parametrize("criterion", ["maximin", "minimax"])
def test_extending_a_list_fills_what_is_left(criterion):
    left, middle, right = (
        bw.Distribution.from_histogram([s, s + 0.5], [1]) for s in (0, 0.25, 0.5)
    )
    pool = [left, middle, right] if criterion == "minimax" else None
    space = bw.DistributionSpace(0, 1, 2)
    old = [left, middle] if pool else [left]
    mus = design.extend(old, space, 1, criterion, pool=pool, seed=0)
    assert mus[:-1] == old
    assert bw.wasserstein(mus[-1], right) < 0.005


@pytest.mark.parametrize(("p", "tolerance"), [(2, 1e-6), (3, 1e-3), (1, 2e-2)])
def test_the_gradient_of_algorithm_1_matches_finite_differences(p, tolerance):
    rng = np.random.default_rng(0)
    masses, other = rng.dirichlet(np.ones(10), 2)
    masses[[0, 4]], other[[2, 3]] = 0, 0
    masses /= masses.sum()
    (nu,) = histograms(UNIT, other[None])

    def distance(m):
        return bw.wasserstein(histograms(UNIT, m[None])[0], nu, p)

    gradient = np.zeros(10)
    coordinate_descent.add_gradient(
        gradient, masses, pack([nu]).pieces, 0, float(p), distance(masses), 1.0
    )
    moves = np.eye(10) - masses
    expected = np.array([np.log(distance(masses + 1e-8 * m) / distance(masses)) for m in moves])
    assert np.abs(moves @ gradient - expected / 1e-8).max() < tolerance * np.ptp(gradient)


def test_algorithm_1_alone_finds_the_best_three_runs():
    masses = np.random.default_rng(0).dirichlet(np.full(10, 5.0), 3)
    goal = Objective(3.0, 2.0, -np.inf, [], np.empty(0))
    for _ in range(3):
        loss = coordinate_descent.descend(masses, goal, goal.exponents(10, 1000, 40))
        found = pairwise(histograms(UNIT, masses)).min()
        assert np.exp(-loss) == pytest.approx(found)
        masses = masses.repeat(2, axis=1) / 2
    assert found >= 0.98 * BEST_KNOWN[2][3]


@quick
@given(seed=seeds, tau=st.floats(1.01, 50), spread=st.sampled_from([1e-3, 0.1, 100]))
def test_the_projections_match_scipy(seed, tau, spread):
    rng = np.random.default_rng(seed)
    values, weights, cap = rng.normal(0.1, spread, 12), rng.uniform(0.01, 1, 12), tau / 12
    shift = brentq(lambda s: (values - s).clip(0, cap).sum() - 1, -1e3, 1e3, xtol=1e-14)
    masses, heights = values.copy(), values.copy()
    coordinate_descent.project(masses, cap)
    quantile_ascent._isotonic(heights, weights, np.empty((3, 12)))
    assert masses == pytest.approx((values - shift).clip(0, cap), abs=1e-11)
    assert heights == pytest.approx(isotonic_regression(values, weights=weights).x.clip(0, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distribution_space": bw.DistributionSpace(0, 1, 1)}, "only the uniform"),
        ({"distribution_space": bw.Space({"mu": UNIT})}, "use lh_type"),
        ({"n": 1}, "at least 2"),
        ({"n": 2.5}, "whole number"),
        ({"n": 10**9}, "limit of 2,000"),
        ({"criterion": "maxmin"}, "'maximin', 'minimax', 'phi_p'"),
        ({"p": 0.5}, "p must be"),
        ({"exponent": 0}, "exponent must be"),
        ({"starts": 0}, "starts must be"),
        ({"pool": UNIT.sample(9, 0)}, "criterion='minimax'"),
        ({"criterion": "minimax", "pool": []}, "larger pool"),
        ({"criterion": "minimax", "pool": UNIT.sample(2, 0) * 5}, "2 different"),
        ({"criterion": "minimax", "pool": UNIT.sample(1, 0) * 20_000, "n": 2000}, "too large"),
        ({"criterion": "minimax", "pool": [[0.1, 0.2]]}, r"pool\[0\] is a list"),
        ({"criterion": "minimax", "pool": [bw.Distribution.point(60)]}, "space's units"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design.distributions(**{"distribution_space": UNIT, "n": 4} | arguments)


@pytest.mark.parametrize("show", [True, False])
def test_a_long_search_reports_progress_if_asked(show, monkeypatch, capsys):
    monkeypatch.setattr("bayeswass.support.progress._QUIET_SECONDS", 0)
    design.distributions(UNIT, 3, starts=1, seed=0, progressbar=show)
    output = capsys.readouterr()
    assert ("100%" in output.err) == show
    assert not output.out


def test_designs_do_not_import_pymc():
    code = "import sys, bayeswass.design; sys.exit(bool({'pymc', 'pytensor'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
