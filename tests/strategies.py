"""Hypothesis strategies for distributions, with ties, empty bins and atoms."""

import warnings

from hypothesis import settings
from hypothesis import strategies as st

from bayeswass import Distribution

quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)

values = st.integers(-8, 8).map(lambda k: k / 4) | st.floats(-10, 10).map(lambda x: round(x, 9))


def weights(n):
    weight = st.integers(0, 5) | st.floats(1e-6, 1)
    return st.lists(weight, min_size=n, max_size=n).filter(any)


@st.composite
def histograms(draw):
    edges = sorted(draw(st.lists(values, min_size=2, max_size=8)))
    counts = draw(weights(len(edges) - 1))
    with warnings.catch_warnings():  # By chance, counts may integrate to one.
        warnings.filterwarnings("ignore", ".*look like densities")
        return Distribution.from_histogram(edges, counts)


@st.composite
def weighted_samples(draw):
    atoms = draw(st.lists(values, min_size=1, max_size=8))
    return atoms, draw(weights(len(atoms)))


distributions = histograms() | weighted_samples().map(lambda s: Distribution.from_samples(*s))
