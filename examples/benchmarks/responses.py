"""Responses that are not normal: bounds, counts, yes or no, and runs that fail.

The parts ``epidemic`` and ``queue`` need the folder of data sets in the variable BAYESWASS_DATA.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from rival import score
from scipy import stats

import bayeswass as bw

QUIET = {"seed": 0, "progressbar": False}
SQUARE = bw.Space({"a": bw.Interval(0, 1), "b": bw.Interval(0, 1)})


def tables(name):
    folder = Path(os.environ["BAYESWASS_DATA"]) / name
    return [bw.read_runs(folder / f"{part}.csv") for part in ("train", "test")]


def epidemic():
    """``emulate`` on the epidemic, given the family, the bounds and the log input, at the mode"""
    train, test = tables("epidemic")
    X = train[["beta", "seeds", "period", "degree"]]
    families = {
        "final": {"family": "binomial", "bounds": (0, 600)},
        "major": {"family": "binomial"},
    }
    for name in train.columns[5:]:
        options = families.get(name, {"family": "positive"})
        fit = bw.emulate(X, train[name], log=["beta"], method="map", **options, **QUIET)
        table, truth = fit.predict(test), test["major_share" if name == "major" else f"{name}_mean"]
        # A hundred replicates that all agree show no scatter, though the simulator has some.
        sd = np.maximum(
            test.get(f"{name}_sd", np.sqrt(truth * (1 - truth))), np.where(truth % 1, 0, 0.1)
        )
        print(f"{name}: {score([table], [truth], [sd / 10])}", flush=True)
        if name == "final":
            two_modes = test["major_share"].between(0.2, 0.8) & (truth / test["major_share"] > 380)
            draws = fit.draw(test[two_modes], 1000, 0, observed=True)
            share = np.mean((draws > 30) & (draws < 200))
            print(f"  At {two_modes.sum()} runs with two distant modes, {share:.1%} lie between")


def queue():
    """``emulate`` on the queue, with the positive family"""
    train, test = tables("queue")
    fit = bw.emulate(
        train[["rate", "servers", "service"]], train["mean_wait"], family="positive", **QUIET
    )
    print(score([fit.predict(test)], [test["mean_wait"]], [test["mean_wait_sd"] / np.sqrt(4000)]))
    table, shifts = fit.predict(test, observed=True), test.filter(like="shift_")
    inside = shifts.ge(table["lower"], axis=0) & shifts.le(table["upper"], axis=0)
    print(f"Single shifts: coverage {inside.to_numpy().mean():.3f}")


def censoring():
    """Functions cut off at their lowest 30%: the squared error without bounds over that with"""
    for name in (*problems.PAPER, "newsvendor", "queue", "ripple"):
        function, ratios = problems.instance(name, np.random.default_rng(0)), []
        for seed in range(3):
            X, new = (problems.space(name).sample(n, [seed, n]) for n in (40, 300))
            y, truth = (problems.respond(function, runs) for runs in (X, new))
            low = np.quantile(truth, 0.3)
            fits = [
                bw.emulate(X, y.clip(low), method="map", progressbar=False, **options)
                for options in ({}, {"bounds": (low, None)})
            ]
            errors = [np.mean((fit.predict(new)["mean"] - truth.clip(low)) ** 2) for fit in fits]
            ratios.append(errors[0] / errors[1])
        print(f"{name}: {stats.gmean(ratios):.3g}, from {min(ratios):.3g} to {max(ratios):.3g}")


def bowl(X, centre):
    """Runs fail in a fifth of the square, where a + b exceeds 1.37."""
    depth = -np.exp(-4 * ((X["a"] - centre) ** 2 + (X["b"] - centre) ** 2))
    return (depth + 0.05 * np.sin(9 * X["a"] - 7 * X["b"])).where(X["a"] + X["b"] < 1.37)


def failures():
    """Twenty suggested runs after twenty, with the optimum near the failures or among them"""
    for centre in (0.65, 0.8):
        rows = []
        for seed in range(6):
            for missing in ("failed", "skip"):
                X = bw.design.lh_type(SQUARE, 20, seed=seed, progressbar=False)
                for _ in range(5):
                    y = bowl(X, centre)
                    fit = bw.WassersteinGP(X, y, "matern52", missing=missing).fit_map()
                    avoid = X[y.isna()] if missing == "skip" else None
                    X = pd.concat(
                        [X, bw.suggest(fit, SQUARE, 4, avoid=avoid, **QUIET)], ignore_index=True
                    )
                y = bowl(X, centre)
                rows.append(
                    {
                        "seed": seed,
                        "missing": missing,
                        "failed": y[20:].isna().mean(),
                        "best": y.min(),
                    }
                )
        results = pd.DataFrame(rows).pivot(index="seed", columns="missing")
        wins = (results["best", "failed"] < results["best", "skip"]).sum()
        print(f"Centre {centre}: better than avoid= in {wins} of 6")
        print(results.mean().round(4).to_string())


def speed():
    """The time of a fit with a family over that of a normal one, on the epidemic's peak day"""
    train = tables("epidemic")[0]
    X, shared = train[["beta", "seeds", "period", "degree"]], {"metric": "learned", "log": ["beta"]}
    fits = {
        "fit_map": lambda **options: bw.WassersteinGP(
            X, train["peak"], "matern52", **shared, **options
        ).fit_map(),
        "emulate": lambda **options: bw.emulate(X, train["peak"], **options, **QUIET),
    }
    fits["fit_map"](family="positive")  # Compile.
    for name, fit in fits.items():
        seconds = []
        for options in ({"family": "positive"}, {"noise": "estimate"}):
            start = time.process_time()
            fit(**options)
            seconds.append(time.process_time() - start)
        print(f"{name}: {seconds[0]:.1f} CPU s against {seconds[1]:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    problems.run_parts(__doc__, epidemic, queue, censoring, failures, speed)
