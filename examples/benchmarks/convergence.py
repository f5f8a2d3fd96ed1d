"""How often a default posterior gets a convergence warning, on the twelve test functions."""

import argparse
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
import problems

import bayeswass as bw

FITS = {
    "paper": lambda X, y, **quiet: bw.WassersteinGP(X, y).sample(**quiet),
    "learned": lambda X, y, **quiet: bw.WassersteinGP(X, y, metric="learned").sample(**quiet),
    "emulate": bw.emulate,
}


def one_fit(task):
    name, runs, model, seed = task
    rng = np.random.default_rng([seed, runs])
    X = problems.stretched(name, problems.space(name).sample(runs, rng))
    y, start = problems.respond(problems.instance(name, rng), X), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = FITS[model](X, y, seed=rng, progressbar=False)
    said = [str(warning.message) for warning in caught if "unreliable" in str(warning.message)]
    if said:
        print(f"{model} on {name} at {runs} runs: {said[0].partition('. Try')[0]}")
    thinning, seconds = fit.idata.sample_stats.attrs.get("thinning"), time.process_time() - start
    return [{"model": model, "warned": bool(said), "thinning": thinning, "seconds": seconds}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, nargs="+", default=[20, 40, 80])
    parser.add_argument("--models", nargs="+", choices=FITS, default=list(FITS))
    options = parser.parse_args()
    names = problems.PAPER | problems.HELD_OUT | problems.LATER
    tasks = list(product(names, options.runs, options.models, [options.seed]))
    results = pd.DataFrame(problems.in_processes(one_fit, tasks)).groupby("model")
    columns = {"fits": ("warned", "size"), "warned": ("warned", "sum")}
    columns |= {f"{how} seconds": ("seconds", how) for how in ("median", "max")}
    print(results.agg(**columns, thinning=("thinning", "mean")).round(1))
