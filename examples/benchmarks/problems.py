"""Test functions and test runs for the accuracy study."""

import argparse
import math
import multiprocessing
import os
import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import bayeswass as bw
from bayeswass.simulators import function_i, function_ii, function_iii
from bayeswass.support.progress import progress
from bayeswass.support.threads import cores

TAU, BINS = 3, 40
KINDS = ("smooth", "jagged", "blocks")
Function = Callable[..., float]


def newsvendor(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """The cost of stocking x against a demand mu, with a softened kink."""
    return mu.expect(lambda t: (1 + c1) * np.logaddexp(0, 10 * (t - x)) / 10) + 0.5 * c2 * x


def queue(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """The Pollaczek-Khinchine time in a queue with service times mu."""
    rate = 0.2 + (0.3 + 0.3 * c1) * x
    return rate * (mu.var() + mu.mean() ** 2) / (2 * (1 - rate * mu.mean())) + c2 * mu.mean()


def tail(x1: float, x2: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """An upper quantile and the spread, which no linear functional of mu gives."""
    return float(mu.ppf(0.7 + 0.2 * c1)) * (1 + x1) + 4 * mu.std() * math.sin(2 * x2 + c2)


def ripple(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """A wave in x whose phase follows the mean."""
    return math.sin((3 + 3 * c1) * x + 3 * mu.mean()) + c2 * mu.expect(lambda t: np.exp(-4 * t))


PAPER: dict[str, Function] = {"I": function_i, "II": function_ii, "III": function_iii}
HELD_OUT: dict[str, Function] = {f.__name__: f for f in (newsvendor, queue, tail, ripple)}


def instance(name: str, rng: np.random.Generator) -> Function:
    """A function with its constants drawn uniformly from [0, 1]."""
    constants = ["c"] if name == "I" else ["c1", "c2"]
    return partial((PAPER | HELD_OUT | LATER)[name], **{c: rng.random() for c in constants})


def space(name: str) -> bw.Space:
    numbers = dict.fromkeys(
        ["x1", "x2"] if name in ("III", "tail", "turbine") else ["x"], bw.Interval(0, 1)
    )
    return bw.Space({**numbers, "mu": bw.DistributionSpace(0, 1, TAU)})


def respond(function: Function, X: pd.DataFrame) -> np.ndarray:
    return np.array([function(*run) for run in X.itertuples(index=False)])


def new_runs(name: str, kind: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Mixtures of Betas, histograms with independent heights, or a few blocks at the cap."""
    X, edges = space(name).sample(n, rng), np.linspace(0, 1, BINS + 1)
    if kind == "jagged":
        X["mu"] = [bw.Distribution.from_histogram(edges, rng.random(BINS)) for _ in range(n)]
    elif kind == "blocks":
        filled = [rng.permutation(6) < 2 for _ in range(n)]
        X["mu"] = [bw.Distribution.from_histogram(np.linspace(0, 1, 7), row) for row in filled]
    return X


def design(name, criterion, n, seed, folder):
    """Kept in a folder, since making them takes a third of the time."""
    path = folder / f"design-{len(space(name))}-{criterion}-{n}-{seed}.pickle"
    if not path.exists():
        X = bw.design.lh_type(space(name), n, criterion, seed=seed, progressbar=False)
        path.write_bytes(pickle.dumps(X))
    return stretched(name, pickle.loads(path.read_bytes()))


@cache
def test_runs(name, kind, seed):
    return stretched(name, new_runs(name, kind, 150, np.random.default_rng([seed, 1])))


def in_processes(job, tasks):
    """The rows of every task, with one process, and one thread in it, for each core."""
    workers, rows = cores(), []
    os.environ["OMP_NUM_THREADS"] = "1"
    with (
        ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool,
        progress("Tasks", len(tasks)) as advance,
    ):
        for part in pool.map(job, tasks):
            rows += part
            advance()
    return rows


def overtime(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """The chance of passing a threshold, at a price that grows with x."""
    return (1 + x) * (1 - float(mu.cdf(0.5 + 0.2 * c1))) + c2 * x**2


def reserve(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """A quantile whose level x sets."""
    return float(mu.ppf(0.4 + 0.4 * x)) + c1 * x + c2 * mu.mean()


def claims(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """A capped loss, for a claim whose distribution has a long tail."""
    cap = 2 + 6 * x
    return mu.expect(lambda t: cap * np.tanh(t / cap)) + c1 * x + c2 * mu.expect(np.log1p) ** 2


def turbine(x1: float, x2: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """The mean of a power curve whose knee is at x1, less wear."""
    power = mu.expect(lambda t: np.tanh((t / (0.4 + 0.5 * x1)) ** 3))
    return power * (1 - 0.5 * c1 * x2) - c2 * x2**2 * mu.var()


def packing(x: float, mu: bw.Distribution, *, c1: float, c2: float) -> float:
    """A saturating function of two averages, neither of them a moment."""
    fine, coarse = mu.expect(lambda t: 1 / (0.2 + t)), mu.expect(lambda t: np.sqrt(t + 0.05))
    return math.atan((1 + c1) * x * coarse) / fine + c2 * coarse


LATER: dict[str, Function] = {f.__name__: f for f in (overtime, reserve, claims, turbine, packing)}


def stretched(name: str, X: pd.DataFrame) -> pd.DataFrame:
    """For "claims", each distribution becomes 100 of its quantiles, pushed out into a long tail."""
    if name != "claims":
        return X
    levels = np.random.default_rng(0).random((len(X), 100)) / 100 + np.arange(100) / 100
    values = [np.exp(1.2 * ndtri(mu.ppf(u).clip(1e-6, 1 - 1e-6))) for mu, u in zip(X["mu"], levels)]
    return X.assign(mu=[bw.Distribution.from_samples(sample) for sample in values])


def run_parts(description, *parts):
    """Run the functions that the command line names, or else all of them."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(named)}")
    for name in parser.parse_args().parts or named:
        print(named[name].__doc__)
        named[name]()
