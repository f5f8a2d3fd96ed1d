"""Several outputs, curves and distributions as responses, against known truths."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import problems

import bayeswass as bw
from bayeswass.simulators import MetroLine

QUIET = {"seed": 0, "progressbar": False}
SPACE = bw.Space({"a": bw.Interval(0, 1), "b": bw.Interval(0, 1), "x": bw.Interval(0, 1)})
NOISE = {"sum": 0.03, "difference": 0.02}


def journeys():
    """The metro line's journey times from 40 runs, against a regression of their quantiles."""
    line, levels = MetroLine(), (np.arange(200) + 0.5) / 200

    def simulate(X, replicates, seed):
        return bw.run_design(line.journey_times, X, replicates, seed=seed)["y"]

    def quantiles(mus):
        return np.array([mu.ppf(levels) for mu in mus])

    def regressors(X):
        return np.column_stack([np.ones(len(X)), X["x"], [mu.mean() for mu in X["access"]]])

    X, new = bw.design.lh_type(line.space, 40, **QUIET), line.space.sample(50, seed=1)
    Y, truth = simulate(X, 200, seed=0), quantiles(simulate(new, 200, seed=1))
    fit = bw.emulate(X, Y, **QUIET)
    table = fit.predict(new, observed=True)
    mean, lower, upper = (quantiles(table[column]) for column in ("mean", "lower", "upper"))
    linear = regressors(new) @ np.linalg.lstsq(regressors(X), quantiles(Y))[0]
    ours, theirs = (np.mean((predicted - truth) ** 2) for predicted in (mean, linear))
    print(f"{fit.model}\nMean squared W2 {ours:.3g}, against {theirs:.3g}: {ours / theirs:.2f}")
    print(f"The bands cover {np.mean((lower <= truth) & (truth <= upper)):.3f}")


def two_outputs(a, b, x, rng=None):
    """One depends on a + b alone, and the other on a - b."""
    return {"sum": np.exp((a + b) * (0.5 + x / 2)), "difference": np.sin(a - b + x / 2)}


def _trials():
    """A fit, a truth and a generator for each of 20 trials, with a new design for every five."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        if seed % 5 == 0:
            X = bw.design.lh_type(SPACE, 30, seed=rng, progressbar=False)
            Y = bw.run_design(two_outputs, X)[list(NOISE)]
            fit = bw.emulate(X, Y, seed=rng, progressbar=False)
        yield fit, dict(zip("ab", rng.uniform(0.05, 0.95, 2))), rng


def unknowns():
    """Calibrating a and b from five noisy observations of both outputs."""
    field, rows = pd.DataFrame({"x": np.linspace(0, 1, 5)}), []
    for fit, truth, rng in _trials():
        y = bw.run_design(two_outputs, field.assign(**truth))[list(NOISE)]
        y += rng.normal(0, list(NOISE.values()), y.shape)
        priors = {name: SPACE[name] for name in truth}
        table = bw.calibrate(fit, field, y, priors, NOISE, rng, progressbar=False).summary()
        held = pd.Series(truth).between(table["lower"], table["upper"])
        rows.append(pd.concat({"held": held, "width": table["upper"] - table["lower"]}))
    print(pd.DataFrame(rows).astype(float).mean().round(3).to_string())


def matching():
    """History matching on one noisy observation of both outputs."""
    kept, shares = 0, []
    for fit, truth, rng in _trials():
        run = truth | {"x": rng.random()}
        seen = {name: rng.normal(y, NOISE[name]) for name, y in two_outputs(**run).items()}
        shares.append(bw.history_match(fit, seen, NOISE, SPACE, seed=rng).attrs["share"])
        at_truth = bw.Space({name: bw.Interval(x, x + 1e-9) for name, x in run.items()})
        kept += len(bw.history_match(fit, seen, NOISE, at_truth, n=1, seed=rng))
    print(f"Keeps the true run in {kept} of 20, and at most {max(shares):.1%} of the space")


def curves():
    """Fitting 100 runs of a curve, and predicting 100 more."""
    X, new = SPACE.sample(100, seed=0), SPACE.sample(100, seed=1)

    def job(points):
        t, (a, b, x) = np.linspace(0, 1, points), X.to_numpy().T[:, :, None]
        Y = pd.DataFrame((1 + a) * np.exp(-(1 + b) * t) * np.sin(4 * t + x), columns=t)
        start = time.perf_counter()
        fit = bw.emulate(X, Y, **QUIET)
        fit.predict(new)
        return time.perf_counter() - start, len(fit.components)

    job(10)  # Compile.
    for points in (100, 1000):
        seconds, components = job(points)
        tracemalloc.start()
        job(points)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{points} points: {components} components, {seconds:.1f} s, {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    problems.run_parts(__doc__, journeys, unknowns, matching, curves)
