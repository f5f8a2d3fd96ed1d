"""LH-type designs, their numeric bases, added runs and criterion values."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc
from strategies import quick

import bayeswass as bw
from bayeswass import design
from bayeswass.design import exchange
from bayeswass.design.numeric_designs import fill_gaps

SHAPES = bw.DistributionSpace(0, 1, tau=3)
UNIT = bw.Space({"x": bw.Interval(0, 1), "mu": SHAPES})
USERS = bw.Space({"access": bw.DistributionSpace(60, 120), "load": bw.Interval(-5, 20)})
ORDERS = [(2, 2), (1, 1), (1, 2), (2, 1), (3, 1.5)]


def cube(d):
    return bw.Space({f"x{k}": bw.Interval(0, 1) for k in range(d)})


def mixed_pairs(X, p=2, q=2):
    runs = X.itertuples(index=False)
    return np.array([bw.mixed_wasserstein(*a, *b, p, q) for a, b in combinations(runs, 2)])


def projection_loss(x):
    return np.sum(1 / np.prod([pdist(column[:, None]) ** 2 for column in x.T], axis=0))


@pytest.mark.parametrize(("p", "q"), ORDERS)
def test_the_pairing_of_six_runs_is_the_brute_force_optimum(p, q):
    X = design.lh_type(UNIT, 6, p=p, q=q, distributions=SHAPES.sample(6, seed=1), seed=0)
    table = np.zeros((6, 6, 6))  # By the steps between two x, and the two distributions.
    for steps in range(1, 6):
        for a, b in combinations(range(6), 2):
            distance = bw.mixed_wasserstein(0, X.mu[a], steps / 5, X.mu[b], p, q)
            table[steps, a, b] = table[steps, b, a] = distance
    pairs = list(combinations(range(6), 2))
    best = max(min(table[j - i, e[i], e[j]] for i, j in pairs) for e in permutations(range(6)))
    assert mixed_pairs(X, p, q).min() == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(("inputs", "n"), [("xm", 8), ("mm", 7), ("xmm", 5), ("mmm", 4)])
def test_the_exchange_search_agrees_with_the_exhaustive_one(inputs, n, monkeypatch):
    space = bw.Space({k: SHAPES if c == "m" else UNIT["x"] for k, c in enumerate(inputs)})
    bases = space.sample(n, seed=0)

    def smallest():
        X = design.lh_type(space, n, distributions=bases, seed=0)
        return design.criteria(X, space, pool=X)["maximin"]

    exhaustive = smallest()
    monkeypatch.setattr(exchange, "_MOST_PAIRINGS", 0)
    assert smallest() == pytest.approx(exhaustive)


@pytest.mark.parametrize(("p", "q"), [(2, 2), (1, 1), (1, 2)])
def test_the_pairing_of_forty_runs_beats_ten_thousand_random_ones(p, q):
    mus = design.distributions(SHAPES, 40, p=q, starts=1, seed=0)
    X = design.lh_type(UNIT, 40, p=p, q=q, distributions=mus, seed=0)
    i, j = np.triu_indices(40, 1)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(40), (10_000, 1)), axis=1)
    w1, w2 = (bw.wasserstein_matrix(X.mu, p=k)[orders[:, i], orders[:, j]] for k in (1, 2))
    dx = (j - i) / 39
    squares = {(2, 2): dx**2 + w2**2, (1, 1): (dx + w1) ** 2, (1, 2): dx**2 + 2 * dx * w1 + w2**2}
    chance = np.sqrt(squares[p, q].min(axis=1).max())
    assert design.criteria(X, UNIT, p, q, pool=X)["maximin"] > 1.1 * chance


@settings(quick, max_examples=20)
@given(
    d=st.integers(0, 3),
    k=st.integers(0, 2),
    n=st.integers(2, 10),
    orders=st.sampled_from(ORDERS[:3]),
    seed=st.integers(0, 2**32),
)
def test_the_projections_are_the_base_designs(d, k, n, orders, seed):
    numbers = {f"x{i}": bw.Interval(-0.3, 7 + i) for i in range(max(d, k == 0))}
    shapes = {f"mu{i}": bw.DistributionSpace(1, 2 + i) for i in range(k)}
    space = bw.Space(shapes | numbers)
    base = space.sample(n, seed)
    given = {"numeric": base} if numbers else {}
    given["distributions"] = {name: base[name] for name in shapes}
    X = design.lh_type(space, n, "maximin", *orders, seed=seed, **given)
    assert list(X) == list(space)
    pd.testing.assert_frame_equal(X[list(numbers)], base[list(numbers)], check_exact=True)
    for name in shapes:
        assert sorted(X[name], key=hash) == sorted(base[name], key=hash)


def test_the_default_design_is_in_the_users_units_and_does_not_depend_on_them():
    X = design.lh_type(USERS, 10, seed=3)
    assert X["load"].tolist() == pytest.approx(np.linspace(-5, 20, 10))
    assert set(X["access"]) == set(design.distributions(USERS["access"], 10, seed=3))
    expected = design.criteria(design.lh_type(UNIT, 10, seed=3), UNIT)["maximin"]
    assert design.criteria(X, USERS)["maximin"] == pytest.approx(expected)


def test_a_seed_fixes_the_table_on_any_number_of_threads(monkeypatch):
    space = bw.Space({**cube(2), "mu": SHAPES})

    def run(seed, threads):
        monkeypatch.setattr("bayeswass.support.threads.cores", lambda: threads)
        return design.lh_type(space, 9, seed=seed)

    first = run(1, threads=1)
    assert first.equals(run(1, threads=3))
    assert not first.equals(run(2, threads=2))


def test_each_distribution_input_covers_its_own_pool():
    space = bw.Space({"a": SHAPES, "b": bw.DistributionSpace(10, 20)})
    pool = space.sample(3, seed=0)
    X = design.lh_type(space, 3, "minimax", pool=pool, seed=0)
    for name, part in space.items():
        assert bw.wasserstein_matrix(X[name], pool[name]).min(axis=0).max() < 0.01 * part.width


@pytest.mark.parametrize("method", ["maximin", "maxpro"])
def test_small_latin_hypercubes_are_the_brute_force_optimum(method):
    loss = projection_loss if method == "maxpro" else lambda x: -pdist(x).min()
    levels = np.linspace(0, 1, 7)
    best = min(loss(np.column_stack([levels, e])) for e in permutations(levels))
    assert loss(design.lh_type(cube(2), 7, numeric=method, seed=0).to_numpy()) == pytest.approx(
        best
    )


def test_larger_latin_hypercubes_win_on_their_own_terms():
    maximin, maxpro = (
        design.lh_type(cube(4), 25, numeric=method, seed=0).to_numpy()
        for method in ("maximin", "maxpro")
    )
    for x in (maximin, maxpro):
        np.testing.assert_array_equal(np.sort(x.T), np.tile(np.linspace(0, 1, 25), (4, 1)))
    peer = qmc.LatinHypercube(4, scramble=False, optimization="random-cd", rng=0).random(25)
    peer = (peer * 25 - 0.5) / 24
    assert pdist(maximin).min() > max(pdist(maxpro).min(), pdist(peer).min())
    assert projection_loss(maxpro) < min(projection_loss(maximin), projection_loss(peer))


@pytest.mark.parametrize(("d", "n", "kissing"), [(2, 50, 6), (3, 200, 8), (8, 2, 1)])
def test_a_sphere_packing_is_the_lattice_inside_the_cube(d, n, kissing):
    x = design.lh_type(cube(d), n, numeric="sphere_packing", seed=0).to_numpy()
    assert x.shape == (n, d)
    assert ((x > 0) & (x < 1)).all()
    assert all(len(np.unique(column.round(9))) == n for column in x.T)
    touching = np.isclose(cdist(x, x), pdist(x).min()).sum(axis=1)
    assert touching.max() == kissing  # Hexagonal in the plane, body-centred cubic in space.
    assert (touching[np.abs(x - 0.5).max(axis=1) < 0.5 - pdist(x).min()] == kissing).all()


def test_extending_keeps_the_old_rows_and_stays_away_from_them():
    old = USERS.sample(8, seed=0).assign(y=np.arange(8.0)).set_axis(range(80, 0, -10))
    copy = old.copy()
    X = design.extend(old, USERS, 4, seed=0)
    pd.testing.assert_frame_equal(old, copy)
    pd.testing.assert_frame_equal(X.iloc[:8], copy, check_exact=True)
    assert X.index[8:].tolist() == [81, 82, 83, 84]
    assert X["y"].iloc[8:].isna().all()
    assert X["load"].between(-5, 20).all()
    assert X.equals(design.extend(old, USERS, 4, seed=0))

    def clearance(table):
        squares = bw.wasserstein_matrix(table["access"]) ** 2 / 60**2
        squares += cdist(table[["load"]], table[["load"]]) ** 2 / 25**2
        return np.sort(squares[8:], axis=1)[:, 1].min()

    assert clearance(X) > max(clearance(pd.concat([old, USERS.sample(4, s)])) for s in range(200))


def test_one_more_run_goes_to_the_hole():
    ring = [(a, b) for a in np.linspace(0, 1, 6) for b in np.linspace(0, 1, 6) if {a, b} & {0, 1}]
    old = pd.DataFrame(ring, columns=["x0", "x1"], index=list("abcdefghijklmnopqrst"))
    X = design.extend(old, cube(2), 1, seed=0)
    assert X.index.is_unique
    assert X.iloc[-1].tolist() == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.parametrize(("p", "q"), ORDERS[:3])
def test_a_single_run_extends_to_the_far_corner(p, q):
    space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1, 2)})
    old = pd.DataFrame({"x": [0], "mu": [bw.Distribution.from_histogram([0, 0.5], [1])]})
    X = design.extend(old, space, 1, p=p, q=q, seed=0)
    assert mixed_pairs(X, p, q) == pytest.approx((1 + 0.5**p) ** (1 / p))


@pytest.mark.parametrize(
    ("taken", "expected"),
    [([0, 0.5, 1], [0.25, 0.75]), ([0.5], [0, 0.25, 0.75, 1]), ([-3, 0.1, 0.1], [0.4, 0.7, 1])],
)
def test_new_numbers_split_the_widest_gaps(taken, expected):
    assert np.sort(fill_gaps(np.array(taken), len(expected))) == pytest.approx(expected)


@pytest.mark.parametrize(("p", "q"), ORDERS)
def test_criteria_match_their_definitions(p, q):
    X, pool = UNIT.sample(12, seed=0), UNIT.sample(12, seed=1)
    pairs = mixed_pairs(X, p, q)
    nearest = [
        min(bw.mixed_wasserstein(*a, *b, p, q) for a in X.itertuples(index=False))
        for b in pool.itertuples(index=False)
    ]
    found = design.criteria(X[["mu", "x"]].assign(y="text"), UNIT, p, q, pool=pool, exponent=5)
    assert found[["maximin", "minimax"]].tolist() == pytest.approx([pairs.min(), max(nearest)])
    assert found["phi_p"] == pytest.approx(np.sum(pairs**-5) ** 0.2, rel=1e-4)


def test_criteria_of_a_list_are_on_the_unit_range():
    space = bw.DistributionSpace(10, 30)
    mus = space.sample(5, seed=0)
    smallest = min(bw.wasserstein(a, b, 1) for a, b in combinations(mus, 2))
    assert design.criteria(mus, space, p=1)["maximin"] == pytest.approx(smallest / 20)
    assert design.criteria(mus * 2, space, pool=mus).tolist() == [0, 0, np.inf]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"space": SHAPES}, "must be a Space"),
        ({"space": {"mu": bw.DistributionSpace(0, 1, 1)}}, "only the uniform"),
        ({"n": 1}, "at least 2"),
        ({"n": 10**9}, "limit of 2,000"),
        ({"q": np.inf}, "q must be"),
        ({"space": cube(2), "criterion": "best"}, "criterion must be"),
        ({"numeric": "sobol"}, "'maxpro'"),
        ({"numeric": "sphere_packing", "space": cube(9)}, "up to 8"),
        ({"numeric": np.zeros((3, 2))}, r"shape \(3, 1\)"),
        ({"numeric": {"x": [0, 1]}}, "2 rows"),
        ({"numeric": {"z": [0, 0.5, 1]}}, "lacks column 'x'"),
        ({"numeric": [0, np.nan, 1]}, "NaN or infinite in row 1"),
        ({"numeric": [0, 1, 50]}, "position 2. Give it in the space's units"),
        ({"numeric": [0, 0.5, 1], "space": {"mu": SHAPES}}, "no numeric input"),
        ({"distributions": SHAPES.sample(2, 0)}, "needs n = 3"),
        ({"distributions": {"nu": SHAPES.sample(3, 0)}}, "names 'nu'"),
        ({"distributions": USERS["access"].sample(3, 0)}, "space's units"),
        ({"pool": SHAPES.sample(9, 0), "space": {"a": SHAPES, "b": SHAPES}}, "must be a dict"),
    ],
)
def test_bad_arguments_to_lh_type_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design.lh_type(**{"space": UNIT, "n": 3} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: design.extend(X, UNIT, 0), "at least 1"),
        (lambda X: design.extend(X, UNIT, 1998), "2,001 runs is over the limit"),
        (lambda X: design.extend(X[["x"]], UNIT, 1), "lacks column 'mu'"),
        (lambda X: design.extend(X.assign(x=np.nan), UNIT, 1), "Column 'x' is NaN"),
        (lambda X: design.extend(X, SHAPES, 1), "a table goes with a Space"),
        (lambda X: design.criteria(X.iloc[:1], UNIT), "at least 2"),
        (lambda X: design.criteria(X, UNIT, pool=X.iloc[:0]), "size of the pool"),
        (lambda X: design.criteria(X, UNIT, p=500), "up to 100"),
        (lambda X: design.criteria(list(X.mu), SHAPES, q=1), "only p"),
    ],
)
def test_bad_designs_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(UNIT.sample(3, seed=0))
