"""Time a W2 matrix of 40-bin histograms against POT's batched ``wasserstein_1d``.

POT takes atoms, so it gets each bin's mass at the bin's centre: a smaller job than the exact
distance between histograms, and a slightly different number. It is told that the atoms are sorted,
and gets the fastest of several batch sizes and memory layouts.
"""

import argparse
import time
from functools import partial

import numpy as np
import ot

import bayeswass as bw
from bayeswass.support.threads import cores

EDGES = np.linspace(0, 1, 41)
CENTRES = (EDGES[:-1] + EDGES[1:]) / 2
TARGET = 30


def pot_matrix(a, b, rows, order):
    """W2 between the rows of masses in ``a`` and ``b``, with ``rows`` of ``a`` in each call."""
    atoms = np.tile(CENTRES[:, None], rows * len(b)).copy(order)
    right = np.tile(b.T, rows).copy(order)
    out = []
    for start in range(0, len(a), rows):
        left = np.asarray(a[start : start + rows].repeat(len(b), axis=0).T, order=order)
        used = np.s_[:, : left.shape[1]]
        out.append(
            ot.wasserstein_1d(atoms[used], atoms[used], left, right[used], p=2, require_sort=False)
        )
    return np.sqrt(np.concatenate(out)).reshape(len(a), len(b))


def timed(function, repeats):
    """The shortest time, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="histograms on each side")
    size = parser.parse_args().size

    a, b = np.random.default_rng(0).dirichlet(np.ones(len(CENTRES)), (2, size))
    mus, nus = ([bw.Distribution.from_histogram(EDGES, row) for row in side] for side in (a, b))
    bw.wasserstein(mus[0], nus[0])  # Compile, or load the cache.
    ours, exact = timed(partial(bw.wasserstein_matrix, mus, nus), 5)

    setups = [(rows, order) for rows in (1, 4, 16) for order in "CF"]
    best = min(setups, key=lambda setup: timed(partial(pot_matrix, a[:16], b, *setup), 2)[0])
    theirs, approximate = timed(partial(pot_matrix, a, b, *best), 2)

    atoms = ([bw.Distribution.from_samples(CENTRES, row) for row in side] for side in (a, b))
    np.testing.assert_allclose(bw.wasserstein_matrix(*atoms), approximate, atol=1e-9)

    print(f"{size:,} x {size:,} W2 matrix of 40-bin histograms")
    print(f"bayeswass  {ours:7.3f} s  threads: {cores()}")
    print(f"POT        {theirs:7.3f} s  {best[0] * size:,} pairs a call, {best[1]} order")
    print(f"ratio      {theirs / ours:7.1f}    target: {TARGET}")
    print(f"Replacing bins by atoms moves W2 by up to {np.abs(exact - approximate).max():.2g}.")


if __name__ == "__main__":
    main()
