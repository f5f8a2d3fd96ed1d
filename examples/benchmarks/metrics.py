"""The learned metric against the paper's, and against a plain GP on the mean and sd.

A cell is one function, design criterion, number of runs and kind of test distribution.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import problems

import bayeswass as bw

CELL = ["function", "design", "n", "kind"]


def moments(X):
    return X.drop(columns="mu").assign(
        mean=X["mu"].map(lambda mu: mu.mean()), sd=X["mu"].map(lambda mu: mu.std())
    )


def fit(model, X, y, rng):
    if model == "mean+sd":
        return bw.WassersteinGP(moments(X), y).fit_mle(progressbar=False)
    if model == "emulate":
        return bw.emulate(X, y, method="map", progressbar=False).model.sample(
            150, 2, rng, False, tune=100
        )
    return bw.WassersteinGP(X, y, metric=model).sample(150, 2, rng, progressbar=False, tune=100)


def scores(task):
    (criterion, n, seed), options = task
    warnings.simplefilter("ignore", UserWarning)  # Short chains and extrapolation are by design.
    rows = []
    for index, name in enumerate(options.functions):
        rng = np.random.default_rng([seed, index, n])
        function = problems.instance(name, rng)
        X = problems.design(name, criterion, n, seed, options.out)
        tests = {kind: problems.test_runs(name, kind, seed) for kind in problems.KINDS}
        truth = {kind: problems.respond(function, new) for kind, new in tests.items()}
        for model in options.models:
            fitted = fit(model, X, problems.respond(function, X), rng)
            for kind, new in tests.items():
                seen = moments(new) if model == "mean+sd" else new
                keys = dict(zip([*CELL, "model", "seed"], (name, criterion, n, kind, model, seed)))
                rows.append(keys | dict(bw.compare([fitted], seen, truth[kind]).iloc[0]))
    return rows


def report(results):
    logs = results.assign(error=np.log(results["rmse"] ** 2)).set_index([*CELL, "seed", "model"])
    errors = logs["error"].unstack()
    gains = errors.drop(columns="learned").sub(errors["learned"], axis=0)
    for keys in (["design", "n"], ["function"]):
        print(f"\nSquared error over ours\n{np.exp(gains.groupby(keys).mean()).round(1)}")
    cells = results.groupby([*CELL, "model"])
    coverage, score = cells["coverage"].mean().unstack(), cells["interval_score"].median().unstack()
    print(f"\nCoverage of {len(coverage)} cells\n{coverage.agg(['mean', 'min']).round(3)}")
    print(f"\nThe learned metric's lowest\n{coverage['learned'].nsmallest(8).round(3).to_string()}")
    wins = score.drop(columns="learned").gt(score["learned"], axis=0).mean()
    print(f"\nCells where its median interval score beats\n{wins.round(2).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--later", action="store_true", help="five functions not used in tuning")
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=range(5), help="one for each design"
    )
    parser.add_argument("--models", nargs="+", default=["w2", "learned", "mean+sd"])
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.functions = list(
        problems.LATER if options.later else problems.PAPER | problems.HELD_OUT
    )
    options.out.mkdir(parents=True, exist_ok=True)
    tasks = list(product(product(["minimax", "maximin"], [80, 40, 20], options.seeds), [options]))
    results = pd.DataFrame(problems.in_processes(scores, tasks))
    results.to_csv(options.out / f"metrics{'-later' * options.later}.csv", index=False)
    report(results)
