"""How well calibration, Sobol indices and suggested runs recover known truths."""

import warnings

import numpy as np
import pandas as pd
import problems

import bayeswass as bw
from bayeswass.simulators import function_i

SPACE = problems.space("II")
BRIEF = {"draws": 300, "chains": 2, "tune": 120, "progressbar": False}


def intervals(studies=100):
    """Function II's x, from 8 observations with noise 0.02; the prior's interval is 0.9 wide."""
    rows = []
    for runs in (30, 8):
        for seed in range(studies):
            rng = np.random.default_rng([runs, seed])
            function, X, truth = problems.instance("II", rng), SPACE.sample(runs, rng), rng.random()
            fit = bw.WassersteinGP(X, problems.respond(function, X)).sample(seed=rng, **BRIEF)
            field = SPACE.sample(8, rng).assign(x=truth)
            y = problems.respond(function, field) + 0.02 * rng.standard_normal(8)
            for carried in (True, False)[: 1 + (runs == 8)]:
                result = bw.calibrate(
                    fit, field, y, {"x": SPACE["x"]}, 0.02, rng, surrogate_error=carried, **BRIEF
                )
                lower, upper = np.quantile(result.idata.posterior["x"], [0.05, 0.95])
                rows.append((runs, carried, lower <= truth <= upper, upper - lower))
    table = pd.DataFrame(rows, columns=["runs", "surrogate_error", "coverage", "width"])
    print(table.groupby(["runs", "surrogate_error"]).mean().round(3))


def indices():
    """Function I with an inert third input, from 40 runs."""
    space, errors = bw.Space({**SPACE, "inert": SPACE["x"]}), []
    parts = [1 / 4 - 1 / 2.5**2, np.var([mu.mean() for mu in SPACE["mu"].sample(10**5, 0)]), 0]
    for seed in range(5):
        X = space.sample(40, seed)
        fit = bw.WassersteinGP(X, problems.respond(function_i, X[["x", "mu"]])).sample(
            seed=seed, **BRIEF
        )
        table = bw.sobol(fit, space, seed)[["first", "total"]]
        errors.append(table.sub(parts / np.sum(parts), axis=0).abs().max(axis=1))
    print(
        f"Largest error over 5 seeds\n{pd.DataFrame(errors).max().to_string(float_format='%.2g')}"
    )


def suggestions():
    """A bowl whose minimum, zero, is at x = 0.35 and a distribution of mean 0.6 and sd 0.2."""

    def bowl(x, mu):
        return (x - 0.35) ** 2 + 2 * (mu.mean() - 0.6) ** 2 + 8 * (mu.std() - 0.2) ** 2

    best = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        random = SPACE.sample(30, rng)
        X = random[:15]
        for _ in range(15):
            fit = bw.WassersteinGP(X, problems.respond(bowl, X)).sample(seed=rng, **BRIEF)
            X = pd.concat([X, bw.suggest(fit, SPACE, seed=rng)], ignore_index=True)
        best.append([problems.respond(bowl, runs).min() for runs in (X, random)])
    suggested, random = np.transpose(best)
    print(f"Suggested runs win in {(suggested < random).sum()} of 10 seeds")
    print(f"Median best value {np.median(suggested):.2g}, against {np.median(random):.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # The chains are short, and 8 runs are too few.
    problems.run_parts(__doc__, intervals, indices, suggestions)
