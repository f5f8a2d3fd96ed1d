"""Joint distributions: the speed and memory of sliced W2, and the accuracy of a model on it."""

import resource
import time
from itertools import combinations

import numpy as np
import pandas as pd
import problems

import bayeswass as bw


def _clouds(count):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(500, 2)) @ rng.normal(size=(2, 2)) for _ in range(count)]


def speed():
    """400 clouds of 500 points, on the same 32 directions. POT is timed on 780 of the pairs."""
    import ot

    angles, points = np.pi * np.arange(32) / 32, _clouds(400)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    mus = [bw.JointDistribution.from_samples(cloud) for cloud in points]
    bw.sliced_wasserstein(mus[:2])  # Compile.
    start = time.perf_counter()
    ours = bw.sliced_wasserstein(mus, directions=directions)
    middle = time.perf_counter()
    theirs = [
        ot.sliced_wasserstein_distance(a, b, projections=directions.T)
        for a, b in combinations(points[:40], 2)
    ]
    seconds, pot = middle - start, (time.perf_counter() - middle) * (400 * 399) / (40 * 39)
    gap = np.abs(ours[np.triu_indices(40, 1)] - theirs).max()
    print(
        f"{seconds:.2f} s against {pot:.0f} s, {pot / seconds:.0f} times; they differ by {gap:.0e}"
    )


def memory():
    """4,000 clouds of 500 points. Run this part alone: the peak is the whole process's."""
    mus, start = [*map(bw.JointDistribution.from_samples, _clouds(4000))], time.perf_counter()
    bw.sliced_wasserstein(mus)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.perf_counter() - start:.0f} s, {peak:.2f} GB")


def _pairs(n, rng):
    """Correlated lognormal pairs, and the mean excess of their sum over 2 + x."""
    X = pd.DataFrame({"x": rng.random(n)})
    shapes = (
        rng.uniform(-0.3, 0.3, (n, 2)),
        rng.uniform(0.2, 0.6, (n, 2)),
        rng.uniform(-0.9, 0.9, n),
    )
    points = [
        np.exp(centre + sd * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 400))
        for centre, sd, rho in zip(*shapes)
    ]
    y = [np.maximum(cloud.sum(axis=1) - 2 - x, 0).mean() for cloud, x in zip(points, X["x"])]
    return X.assign(pair=[*map(bw.JointDistribution.from_samples, points)]), np.array(y)


def pairs():
    """``emulate`` on 80 runs of correlated lognormal pairs, and on their marginals; five seeds."""

    def marginals(X):
        return X[["x"]].assign(**{f"t{j}": [mu.marginal(j) for mu in X["pair"]] for j in (0, 1)})

    scores = []
    for rng in map(np.random.default_rng, range(5)):
        (X, y), (new, truth) = _pairs(80, rng), _pairs(300, rng)
        for name, view in {"joint": pd.DataFrame, "marginals": marginals}.items():
            fit = bw.emulate(view(X), y, seed=rng, progressbar=False)
            score = bw.compare({name: fit}, view(new), truth)
            scores.append(score.assign(r2=1 - score["rmse"] ** 2 / truth.var()))
    print(pd.concat(scores).groupby(level=0)[["r2", "coverage"]].agg(["mean", "min"]).round(4))


if __name__ == "__main__":
    problems.run_parts(__doc__, memory, speed, pairs)
