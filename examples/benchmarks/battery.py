"""Studies of a lithium-ion cell, simulated with PyBaMM.

The variable BAYESWASS_DATA names the folder of data sets, whose ``battery`` holds the simulator.
To compare another checkout, run a part again with that one on PYTHONPATH.
"""

import importlib
import os
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import problems
from scipy import stats

import bayeswass as bw

FOLDER = Path(os.environ["BAYESWASS_DATA"]) / "battery"
sys.path.insert(0, str(FOLDER))
cell = importlib.import_module("make_data")
TRAIN, TEST = (bw.read_runs(FOLDER / f"{part}.csv") for part in ("train", "test"))
FIELD = pd.DataFrame({"c_rate": [1, 3], "temp": 298, "thick": 85e-6, "pos": [cell.POS[0]] * 2})
NOISE, QUIET = 0.005, {"progressbar": False}


@cache
def fitted(*outputs):
    """What ``emulate`` chooses, with short chains."""
    train = TRAIN.dropna()
    y = train[list(outputs)] if len(outputs) > 1 else train[outputs[0]]
    model = bw.emulate(train[cell.INPUTS], y, method="map", **QUIET).model
    return model.sample(50, 2, 0, False, tune=60)


def observed(powder, rng):
    volts = cell.run(FIELD.assign(neg=[powder] * 2))[0][cell.V]
    return volts + rng.normal(0, NOISE, volts.shape)


def quantiles(y, seed, draws):
    """Of the powder's radius: shape (chains, draws, levels)."""
    unknown = {"neg": cell.space["neg"]}
    result = bw.calibrate(
        fitted(*cell.V), FIELD, y, unknown, NOISE, seed, draws=draws, chains=2, **QUIET
    )
    return result.idata.posterior["neg"].values


def effective_draws():
    """Calibrating a powder to two curves: the actual ESS, from the scatter of twelve chains"""
    y = observed(cell.powders(1, 20, 2e-6, 14e-6)[0], np.random.default_rng(0))
    fitted(*cell.V)
    start = time.process_time()
    chains = np.concatenate([quantiles(y, seed, 200) for seed in range(6)])[..., 2:-2]
    seconds = (time.process_time() - start) / len(chains)
    actual = chains.var(axis=(0, 1)) / chains.mean(axis=1).var(axis=0, ddof=1)
    print(
        f"{seconds:.1f} CPU s a chain of 200, and {stats.gmean(actual) / seconds:.2f} ESS a second"
    )


def powders():
    """Whether the interval holds the median radius of a new powder"""
    rng, held, widths = np.random.default_rng(1), 0, []
    for powder in cell.powders(20, 21, 2e-6, 14e-6):
        lower, upper = np.quantile(
            quantiles(observed(powder, rng), rng, 100)[..., 8], [0.025, 0.975]
        )
        held += lower < powder.ppf(0.5) < upper
        widths.append(upper / lower)
    print(f"{held} of 20; the median interval spans a factor of {np.median(widths):.2f}")


def explore():
    """Fifteen runs to explore: the time, and the error in the capacity once they are made"""
    fit, train, test = fitted("capacity"), TRAIN.dropna(), TEST.dropna()
    bw.suggest(fit, cell.space, 2, "explore", 0, **QUIET)  # Compile.
    for seed in range(3):
        start = time.process_time()
        runs = bw.suggest(fit, cell.space, 15, "explore", seed, **QUIET)
        seconds = time.process_time() - start
        both = pd.concat([train, runs.join(cell.run(runs)[0])], ignore_index=True).dropna()
        options = {"metric": "learned", "transform": "sqrt", "log": ["c_rate"]}
        again = bw.WassersteinGP(
            both[cell.INPUTS], both["capacity"], "matern52", **options
        ).fit_map()
        rmse = bw.compare([again], test, test["capacity"])["rmse"].item()
        print(f"{seconds:.1f} CPU s; RMSE {rmse:.4f}")


def energy():
    """The most energy with an area of at most 2.5, after 30 more runs, against 1,000 random ones"""
    wanted = {"goal": "maximize", "output": "energy", "constraints": {"area": (None, 2.5)}} | QUIET
    fit = bw.emulate(
        TRAIN[cell.INPUTS], TRAIN[["energy", "area"]], missing="failed", method="map", **QUIET
    )
    for seed in range(5):
        runs = bw.suggest(fit, cell.space, 6, seed=seed, **wanted)
        fit = fit.update(runs, cell.run(runs)[0], **QUIET)
    best = bw.optimize(fit, cell.space, seed=0, **wanted)
    print(best.iloc[0], cell.run(best)[0][["energy", "area"]], sep="\n")
    random = cell.space.sample(1000, seed=0)
    # Only those that the fit gives any chance of coming near are simulated.
    table = fit.predict(random, 0.9999)
    rivals = random[
        (table["area", "lower"] < 2.5) & (table["energy", "upper"] > 0.97 * best["mean"].item())
    ]
    results = cell.run(rivals)[0]
    print(
        f"The best of {len(rivals)} rivals: {results['energy'][results['area'] <= 2.5].max():.4f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    problems.run_parts(__doc__, effective_draws, powders, explore, energy)
