"""The intervals of ``emulate`` on the twelve functions, from short chains.

To compare another checkout, run this again with that one on PYTHONPATH.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from scipy import stats

import bayeswass as bw

NAMES = [*problems.PAPER, *problems.HELD_OUT, *problems.LATER]


def one_fit(task):
    """Its test runs are of all three kinds."""
    name, n, seed, folder = task
    warnings.simplefilter("ignore", UserWarning)  # Short chains and extrapolation are by design.
    rng = np.random.default_rng([seed, NAMES.index(name), n])
    function = problems.instance(name, rng)
    X = problems.design(name, ("maximin", "minimax")[seed % 2], n, seed, folder)
    new = pd.concat([problems.test_runs(name, kind, seed) for kind in problems.KINDS])
    model = bw.emulate(X, problems.respond(function, X), method="map", progressbar=False).model
    fit = model.sample(70, 2, rng, False, tune=100)
    return [bw.compare([fit], new.reset_index(drop=True), problems.respond(function, new)).iloc[0]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[12, 13])
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder for designs")
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    tasks = list(product(NAMES, (20, 40, 80), options.seeds, [options.out]))
    for name, n, seed, folder in tasks:  # So that no two processes make the same one.
        problems.design(name, ("maximin", "minimax")[seed % 2], n, seed, folder)
    scores = pd.DataFrame(problems.in_processes(one_fit, tasks))
    coverage = scores["coverage"]
    print(
        f"{len(scores)} fits cover {coverage.mean():.3f}; {np.mean(coverage >= 0.88):.0%} cover "
        f"0.88 or more, and the worst {coverage.min():.2f}. Geometric means: interval score "
        f"{stats.gmean(scores['interval_score']):.3g}, RMSE {stats.gmean(scores['rmse']):.3g}"
    )
