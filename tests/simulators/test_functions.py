import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import bayeswass as bw
from bayeswass.simulators import function_i, function_ii, function_iii

unit = st.floats(0, 1)
EDGES, COUNTS = [0, 0.1, 0.45, 0.5, 1], [1, 4, 0, 3]


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(unit, unit, unit, unit)
def test_formulas_match_quadrature(x, z, c1, c2):
    mu = bw.Distribution.from_histogram(EDGES, COUNTS)
    law = stats.rv_histogram((COUNTS, EDGES), density=False)
    mean = law.mean()
    wave = integrate.quad(lambda t: math.cos(3 * t + c1) * law.pdf(t), 0, 1, points=EDGES)[0]
    assert function_i(x, mu, c=c1) == pytest.approx(c1 + x ** (1 + c1) + mean)
    assert function_ii(x, mu, c1=c1, c2=c2) == pytest.approx(wave + math.exp(x) + c2 * law.cdf(x))
    assert function_iii(x, z, mu, c1=c1, c2=c2) == pytest.approx(
        (x + mean + c1) ** 2 - c2 * math.log(1 + z)
    )


def test_an_atom_at_x_counts_in_the_cdf():
    mu = bw.Distribution.point(0.25)
    assert function_ii(0.25, mu) == pytest.approx(math.cos(1.25) + math.exp(0.25) + 0.5)


@pytest.mark.parametrize(
    ("function", "numbers"),
    [(function_i, ["x"]), (function_ii, ["x"]), (function_iii, ["x1", "x2"])],
)
def test_they_run_as_deterministic_simulators(function, numbers):
    inputs = dict.fromkeys(numbers, bw.Interval(0, 1)) | {"mu": bw.DistributionSpace(0, 1)}
    X = bw.Space(inputs).sample(4, seed=0)
    result = bw.run_design(function, X, 3)
    assert list(result.y) == [function(*run) for run in X.itertuples(index=False)]
    assert (result.se == 0).all()
