"""Time ``fit_mle`` against SMT's KRG and libKriging, and measure its memory on 4,000 runs.

For shifts of one shape, W2 is the difference of the shifts, so all three fit the same model: a
Gaussian kernel with a constant trend. Each gets four starts, and each optimum is scored by the
same likelihood.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd
import problems

import bayeswass as bw

STARTS = 4


def data(n):
    points = np.random.default_rng(n).random((n, 5))
    a, b, c, d, shift = points.T
    y = np.sin(6 * a + 3 * shift) * np.cos(4 * b) + np.abs(c - shift) + np.sin(7 * c * d)
    edges, counts = np.linspace(0, 1, 41), np.hanning(42)[1:-1]
    shapes = [bw.Distribution.from_histogram(edges + s, counts) for s in shift]
    return points, pd.DataFrame(points[:, :4]).assign(mu=shapes), y


def bayeswass(points, X, y):
    return bw.WassersteinGP(X, y, trend="constant").fit_mle(starts=STARTS, progressbar=False).theta


def smt(points, X, y):
    from smt.surrogate_models import KRG

    model = KRG(poly="constant", corr="squar_exp", n_start=STARTS, print_global=False)
    model.set_training_values(points, y)
    model.train()
    return model.optimal_theta / model.X_scale**2


def libkriging(points, X, y):
    import pylibkriging

    model = pylibkriging.Kriging(y, points, "gauss", "constant", False, f"BFGS{STARTS}", "LL")
    return 0.5 / model.theta().ravel() ** 2


def speed():
    for n in (200, 600):
        points, X, y = data(n)
        model, times = bw.WassersteinGP(X, y, trend="constant"), []
        for library in (bayeswass, smt, libkriging):
            try:
                library(*data(30))
            except ImportError:
                print(f"{library.__name__} is not installed")
                continue
            best = np.inf
            for _ in range(1 if library is smt else 3):
                start = time.perf_counter()
                theta = library(points, X, y)
                best = min(best, time.perf_counter() - start)
            times.append(best)
            print(
                f"{n} runs, {library.__name__}: {best:.2f} s, {best / times[0]:.1f} times ours, "
                f"log-likelihood {model.fit_mle(theta=theta).log_likelihood:.3f}"
            )


def memory():
    rng = np.random.default_rng(0)
    X = problems.space("II").sample(4000, rng)
    y = problems.respond(bw.simulators.function_ii, X) + 0.1 * rng.standard_normal(4000)
    start = time.perf_counter()
    fit = bw.WassersteinGP(X, y, noise="estimate").fit_mle()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    seconds = time.perf_counter() - start
    print(f"4,000 runs: {seconds:.0f} s, peak {peak:.2f} GB (target 2), noise {fit.noise:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "memory"], default="speed")
    warnings.simplefilter("ignore")
    {"speed": speed, "memory": memory}[parser.parse_args().part]()
