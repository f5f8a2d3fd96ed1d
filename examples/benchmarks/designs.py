"""How good and how fast the designs are.

python examples/benchmarks/designs.py [quality] [speed] [growth] [pairing] [--seeds 3]
"""

import argparse
import time

import numpy as np
from scipy.optimize import minimize

import bayeswass as bw

SHAPES = bw.DistributionSpace(0, 1, tau=3)
SPACE = bw.Space({"x": bw.Interval(0, 1), "mu": SHAPES})
# The largest smallest distances that earlier searches found, for tau = 3 and 40 bins.
REFERENCE = {
    2: {3: 0.4708, 6: 0.3325, 20: 0.1968, 40: 0.1525, 100: 0.1128},
    1: {3: 0.3331, 6: 0.2392, 20: 0.1381, 40: 0.1067, 100: 0.0766},
}
LEVELS = (np.arange(400) + 0.5) / 400


def smallest(mus, p=2):
    return bw.wasserstein_matrix(mus, p=p)[np.triu_indices(len(mus), 1)].min()


def timed(function, *args, **options):
    """The result, the seconds that passed and the seconds of processor time."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **options)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def maximin(n, **options):
    return bw.design.distributions(SHAPES, n, progressbar=False, **options)


def quantiles(masses):
    cumulative = np.append(0, np.cumsum(masses.clip(0)))
    return np.interp(LEVELS, cumulative / cumulative[-1], np.linspace(0, 1, len(cumulative)))


def plain_block(start, others):
    """Maximise one run's smallest W2 to the others, as a bound that all distances must exceed."""

    def distances(masses):
        return np.sqrt(np.mean((others - quantiles(masses)) ** 2, axis=1))

    result = minimize(
        lambda z: -z[-1],
        np.append(start, distances(start).min()),
        method="SLSQP",
        options={"maxiter": 15},
        bounds=[(0, SHAPES.tau / len(start))] * len(start) + [(0, 1)],
        constraints=[
            {"type": "eq", "fun": lambda z: z[:-1].sum() - 1},
            {"type": "ineq", "fun": lambda z: distances(z[:-1]) - z[-1]},
        ],
    )
    return max(start, result.x[:-1].clip(0), key=lambda masses: distances(masses).min())


def plain_algorithm_1(n, seed):
    """One start on 10, 20 and then 40 bins. Sweeps and iterations are capped, in its favour."""
    masses = np.random.default_rng(seed).dirichlet(np.full(5, 5.0), n)
    for bins in (10, 20, 40):
        masses = masses.repeat(2, axis=1) / 2
        curves, before = np.array([quantiles(row) for row in masses]), 0.0
        for _ in range(5):
            for i in range(n):
                masses[i] = plain_block(masses[i], np.delete(curves, i, axis=0))
                curves[i] = quantiles(masses[i])
            mus = [bw.Distribution.from_histogram(np.linspace(0, 1, bins + 1), m) for m in masses]
            if smallest(mus) - before < 1e-4:
                break
            before = smallest(mus)
    return mus


def quality(seeds):
    print("Smallest distance of the default maximin design, over seeds")
    for p, references in REFERENCE.items():
        for n, reference in references.items():
            found = [smallest(maximin(n, p=p, seed=seed), p) for seed in range(seeds)]
            print(
                f"  W{p}, {n:3} runs: {min(found):.4f} to {max(found):.4f}, "
                f"at least {min(found) / reference:.1%} of {reference}"
            )


def speed(seeds):
    print("40 runs under W2")
    ours, wall, cpu = timed(maximin, 40, seed=0)
    plain, plain_wall, plain_cpu = timed(plain_algorithm_1, 40, seed=0)
    print(f"  default design:  {wall:5.1f} s ({cpu:.1f} s CPU), distance {smallest(ours):.4f}")
    print(
        f"  one SLSQP start: {plain_wall:5.1f} s ({plain_cpu:.1f} s CPU), "
        f"distance {smallest(plain):.4f}"
    )
    print(f"  ratio of times:  {wall / plain_wall:.3f}")


def growth(seeds):
    print("Processor time of a maximin design with two starts, the default from 107 runs on")
    sizes, costs = (50, 100, 200, 400), []
    for n in sizes:
        _, wall, cpu = timed(maximin, n, starts=2, seed=0)
        costs.append(cpu)
        print(f"  {n:3} runs: {cpu:5.1f} s CPU, {wall:.1f} s elapsed")
    print(f"  cost grows as n^{np.polyfit(np.log(sizes), np.log(costs), 1)[0]:.2f}")


def pairing(seeds):
    print("Smallest mixed distance at 40 runs: exchange search, best of 10,000 random pairings")
    for seed in range(seeds):
        X = bw.design.lh_type(SPACE, 40, seed=seed, progressbar=False)
        x, w = X["x"].to_numpy(), bw.wasserstein_matrix(X["mu"])
        i, j = np.triu_indices(40, 1)
        orders = np.random.default_rng(seed).permuted(np.tile(np.arange(40), (10_000, 1)), axis=1)
        chance = np.hypot(x[i] - x[j], w[orders[:, i], orders[:, j]]).min(axis=1).max()
        print(f"  seed {seed}: {np.hypot(x[i] - x[j], w[i, j]).min():.4f}, {chance:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, speed, growth, pairing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {', '.join(unknown)}")
    maximin(3, seed=0)  # Compile before timing.
    for name in arguments.parts or parts:
        parts[name](arguments.seeds)
