"""From a fit to a decision, against answers that are known."""

import time
import warnings

import numpy as np
import pandas as pd
import problems
from scipy import stats

import bayeswass as bw

QUIET = {"progressbar": False}
RATE = 0.6


def wait(mean, square):
    """Pollaczek and Khinchine's, from the service time's first two moments."""
    return RATE * square / (2 * (1 - RATE * mean))


def moments(mu):
    return mu.mean(), mu.var() + mu.mean() ** 2


def emulate(X, y):
    return bw.emulate(X, y, method="map", **QUIET)


def bootstrap():
    """A one-server queue with 100 measured service times and 30 runs, over 200 data sets"""
    rng, truth, rows = np.random.default_rng(0), wait(1, 1.5), []
    for _ in range(200):
        samples = rng.gamma(2, 0.5, 100)
        inputs = {"service": bw.Measured(samples)}
        X = bw.Space(inputs).sample(30, rng)
        y = [wait(*moments(mu)) for mu in X["service"]]
        fit = bw.WassersteinGP(X, y, "matern52", metric="learned").fit_map(**QUIET)
        found = (
            bw.propagate(fit, inputs, 2000, rng, **QUIET).summary()[["lower", "upper"]].to_numpy()
        )
        weights = rng.dirichlet(np.ones(100), 20_000)
        exact = np.quantile(wait(weights @ samples, weights @ samples**2), [0.025, 0.975])
        table, (mean, square) = (
            bw.influence(fit, "service", inputs),
            moments(inputs["service"].distribution),
        )
        rate = wait(mean, table["t"] ** 2 - square) + wait(mean, square) * RATE * (
            table["t"] - mean
        ) / (1 - RATE * mean)
        rows.append(
            {
                "covers": found[0] < truth < found[1],
                "the exact one covers": exact[0] < truth < exact[1],
                "error of an end, in widths": np.abs(found - exact).max() / np.ptp(exact),
                "error of the influence": np.linalg.norm(table["mean"] - rate)
                / np.linalg.norm(rate),
            }
        )
    print(pd.DataFrame(rows).astype(float).describe(percentiles=[0.5, 0.9]).round(3).T.to_string())


def four_branches(X):
    """The series system of Waarts (2000), which fails below zero."""
    a, b = X["a"].to_numpy(), X["b"].to_numpy()
    curved, across = 3.4 + 0.1 * (a - b) ** 2 - np.abs(a + b) / 2**0.5, 5.2 - np.abs(a - b)
    return np.minimum(curved, across)


def contour():
    """A failure probability near 0.001: 30 runs and 30 for its contour, or 60 spread out"""
    space = bw.Space(dict.fromkeys("ab", bw.Interval(-5, 5)))
    normal = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random_base2(22) + 2.0**-31)
    truth, errors = np.mean(four_branches(pd.DataFrame(normal, columns=["a", "b"])) < 0), []
    for seed in range(10):
        first, filling = (bw.design.lh_type(space, n, seed=seed, **QUIET) for n in (30, 60))
        fit = emulate(first, four_branches(first))
        for batch in range(6):
            runs = bw.suggest(fit, space, 5, 0.0, [seed, batch], **QUIET)
            fit = fit.update(runs, four_branches(runs), **QUIET)
        scatter = dict.fromkeys("ab", stats.norm())
        results = [
            bw.propagate(each, scatter, 2**17, seed, **QUIET).probability(0)
            for each in (fit, emulate(filling, four_branches(filling)))
        ]
        errors.append([abs(result["mean"] / truth - 1) for result in results])
        errors[-1].append(results[0]["lower"] < truth < results[0]["upper"])
    found, filled, covers = np.transpose(errors)
    print(f"The truth is {truth:.2g}; {covers.sum():.0f} of 10 intervals hold it")
    for label, errors in (("Contour", found), ("Spread out", filled)):
        print(f"{label}: {np.sum(errors < 0.15)} within 15%, median error {np.median(errors):.2f}")


def ball():
    """The share of the worst case's increase that is found, within 0.2 of a gamma, from 60 runs"""
    centre, radius = bw.Distribution.from_scipy(stats.gamma(4, scale=0.25)), 0.2
    levels = (np.arange(20_000) + 0.5) / 20_000
    upper = np.cumsum(centre.ppf(levels)[::-1] - 1.3) / len(levels) + radius * np.sqrt(levels)
    cases = {
        "mean": (lambda mu: mu.mean(), 1 + radius),
        "second moment": (lambda mu: moments(mu)[1], (moments(centre)[1] ** 0.5 + radius) ** 2),
        "expected excess": (lambda mu: np.mean((mu.ppf(levels) - 1.3).clip(0)), upper.max()),
    }
    space = bw.Space({"mu": bw.Ball(centre, radius, (0, None))})
    for seed in range(3):
        X, shares = bw.design.lh_type(space, 60, seed=seed, **QUIET), {}
        for name, (function, worst) in cases.items():
            best = bw.optimize(emulate(X, X["mu"].map(function)), space, "maximize", seed, **QUIET)
            base = function(centre)
            shares[name] = round(float((function(best["mu"][0]) - base) / (worst - base)), 3)
        print(shares)


def update():
    """The time of adding ten runs over that of a new fit, and their predictions' gap in sds"""
    function, space = problems.instance("III", np.random.default_rng(0)), problems.space("III")
    fits = {
        "fit_map": lambda X, y: bw.WassersteinGP(X, y, "matern52", metric="learned").fit_map(
            **QUIET
        ),
        "fit_mle": lambda X, y: bw.WassersteinGP(X, y, knots=4).fit_mle(**QUIET),
    }
    for n in (40, 100, 300):
        X, new = space.sample(n + 10, n), space.sample(100, 0)
        y = problems.respond(function, X)
        for name, fitted in fits.items():
            fit, times = fitted(X[:n], y[:n]), [time.process_time()]
            *_, updated = (fit.update(X[n:], y[n:], **QUIET) for _ in range(3))
            times.append(time.process_time())
            *_, again = (fitted(X, y) for _ in range(3))
            ratio = (times[1] - times[0]) / (time.process_time() - times[1])
            fresh = again.predict(new)
            gap = (abs(updated.predict(new)["mean"] - fresh["mean"]) / fresh["sd"]).max()
            print(f"{n} runs, {name}: {ratio:.2f}; {gap:.1g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    problems.run_parts(__doc__, bootstrap, contour, ball, update)
