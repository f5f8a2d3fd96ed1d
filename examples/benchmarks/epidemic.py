"""Calibrating an epidemic, simulated with EoN, to one outbreak's weekly cases.

The variable BAYESWASS_DATA names the folder of data sets, whose ``epidemic`` holds the simulator.
"""

import importlib
import os
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import problems

import bayeswass as bw

FOLDER = Path(os.environ["BAYESWASS_DATA"]) / "epidemic"
sys.path.insert(0, str(FOLDER))
sir = importlib.import_module("sir")
TRAIN, TEST = (bw.read_runs(FOLDER / f"{part}.csv") for part in ("train", "test"))
INPUTS = ["beta", "seeds", "period", "degree"]


@cache
def fitted():
    return bw.emulate(TRAIN[INPUTS], TRAIN[sir.WK], method="map", progressbar=False)


def outbreaks():
    """Whether the interval holds the transmission rate, with short chains"""
    runs, rows = TEST[INPUTS][:20], []
    weeks = bw.run_design(sir.sir, runs, seed=0, progressbar=False)[sir.WK]
    options = {"seed": 0, "chains": 2, "draws": 100, "tune": 60, "progressbar": False}
    for k in runs.index:
        known, unknown = runs.loc[[k], INPUTS[1:]], {"beta": sir.space["beta"]}
        result = bw.calibrate(fitted(), known, weeks.loc[[k]], unknown, **options)
        lower, upper = result.summary().loc["beta", ["lower", "upper"]]
        rows.append(
            [lower < runs["beta"][k] < upper, upper / lower, result.check().attrs["p_value"]]
        )
    held, widths, p_values = np.transpose(rows)
    print(f"{held.sum():.0f} of 20; the median interval spans a factor of {np.median(widths):.1f}")
    print(f"The check warns of {np.sum(p_values < 0.01)}")


def expression():
    """CPU seconds to build the twelve weeks' graphs"""
    import pytensor.tensor as pt

    fit, start = fitted(), time.process_time()
    fit.expression(TEST[INPUTS].iloc[0].to_dict() | {"beta": pt.scalar()})
    print(f"{time.process_time() - start:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    problems.run_parts(__doc__, outbreaks, expression)
