"""The effective sample size that a posterior reports, against the one that it actually has.

One model is sampled with many seeds. A parameter's actual ESS is its variance over all the draws,
divided by the variance of its mean between the seeds. Both are taken on normal scores of the ranks,
as ArviZ's bulk ESS is. From 24 seeds, one parameter's actual ESS is uncertain by about 30%.
"""

import argparse
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from scipy import special, stats

import bayeswass as bw

SPACE = problems.space("II")
DERIVED = ["beta", "gamma", "beta_z", "gamma_z"]  # Drawn exactly, given the other parameters.


def function_ii(runs, seed=0, **options):
    X = SPACE.sample(runs, seed)
    return bw.WassersteinGP(X, problems.respond(bw.simulators.function_ii, X), **options)


def battery(data):
    runs = bw.read_runs(data / "battery" / "train.csv").dropna()
    X = runs[["c_rate", "temp", "thick", "neg", "pos"]]
    return bw.WassersteinGP(X, runs["capacity"], "matern52", metric="learned", log=["c_rate"])


def calibration(field, unknown, noise):
    fit = function_ii(40).sample(seed=0, progressbar=False)
    y = problems.respond(bw.simulators.function_ii, field)
    y += 0.03 * np.random.default_rng(0).standard_normal(len(field))
    priors = {unknown: SPACE[unknown]}
    return lambda **settings: bw.calibrate(fit, field, y, priors, noise, **settings)


def beta_field():
    truth = bw.Distribution.from_scipy(stats.beta(2, 3))
    return pd.DataFrame({"x": np.linspace(0, 1, 15), "mu": truth})


LEARNED = {"metric": "learned", "kernel": "matern52"}
CASES = {
    "paper-30": lambda data: function_ii(30).sample,
    "paper-300": lambda data: function_ii(300).sample,
    "learned-30": lambda data: function_ii(30, **LEARNED).sample,
    "learned-30b": lambda data: function_ii(30, seed=1, **LEARNED).sample,
    "learned-300": lambda data: function_ii(300, **LEARNED).sample,
    "battery": lambda data: battery(data).sample,
    "number": lambda data: calibration(SPACE.sample(20, seed=1).assign(x=0.4), "x", "estimate"),
    "distribution": lambda data: calibration(beta_field(), "mu", 0.03),
}


def parameters(idata):
    """The sampled parameters' draws, of shape (chains, draws, parameters)."""
    posterior = idata.posterior
    names = [n for n in posterior.data_vars if n not in DERIVED and not n.startswith("log_")]
    return np.dstack([posterior[name].values for name in names])


def actual_ess(draws):
    """Of one seed's sample, from draws of shape (seeds, chains, draws, parameters)."""
    pooled = draws.reshape(-1, draws.shape[-1])
    scores = special.ndtri((stats.rankdata(pooled, axis=0) - 0.5) / len(pooled))
    means = scores.reshape(len(draws), -1, draws.shape[-1]).mean(axis=1)
    return scores.var(axis=0) / means.var(axis=0, ddof=1)


def reported_ess(draws):
    """The mean over the seeds."""
    import arviz as az

    by_seed = [[az.ess(column) for column in np.moveaxis(sample, 2, 0)] for sample in draws]
    return np.mean(by_seed, axis=0)


@cache
def sampler(case, data):
    warnings.simplefilter("ignore")
    sample = CASES[case](data)
    sample(draws=8, chains=1, tune=10, seed=0, progressbar=False)  # Compile.
    return sample


def one_seed(task):
    case, data, seed, settings = task
    sample = sampler(case, data)
    start = time.process_time()
    idata = sample(seed=seed, progressbar=False, **settings).idata
    seconds = time.process_time() - start
    return [(parameters(idata), seconds, idata.sample_stats.attrs.get("sampler", ""))]


def report(case, results):
    draws, seconds, samplers = map(np.array, zip(*results))
    actual, reported = actual_ess(draws), reported_ess(draws)
    ratios = reported / actual
    print(
        f"{case}: reported over actual {stats.gmean(ratios):.2f} (largest {ratios.max():.1f}); "
        f"least actual ESS {actual.min():.0f} in {seconds.mean():.1f} CPU s, or "
        f"{actual.min() / seconds.mean():.0f} a second; {' and '.join(np.unique(samplers))}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--data", type=Path, help="the folder that holds the battery's folder")
    parser.add_argument("--seeds", type=int, default=24)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    settings = {"chains": options.chains, "draws": options.draws}
    for case in options.cases:
        tasks = [(case, options.data, seed, settings) for seed in range(options.seeds)]
        report(case, problems.in_processes(one_seed, tasks))
