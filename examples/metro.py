"""The paper's metro application (section 6), on a synthetic line, and then its calibration."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import bayeswass as bw

PAPER = {"SK": 4.8e-3, "UK": 8.8e-4}  # Its leave-one-out mean squared errors.
SHAPES = {"fast": (2, 4), "slow": (4, 2), "uniform": (1, 1), "peaked": (5, 5)}  # Beta on [1, 2].


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500, help="the paper has 10000")
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder for the plot")
    options = parser.parse_args()

    line = bw.simulators.MetroLine()
    X, start = bw.design.lh_type(line.space, 40, seed=0), time.perf_counter()
    with ProcessPoolExecutor() as pool:
        runs = bw.run_design(line, X, options.replicates, seed=0, executor=pool)
    print(f"40 runs of {options.replicates} replicates took {time.perf_counter() - start:.0f} s")

    y, se = runs["y"], runs["se"]
    model = bw.WassersteinGP(X, y, noise=se, metric="learned")
    fits = {
        "SK": bw.WassersteinGP(X, y, trend="zero").fit_mle(),
        "UK": bw.WassersteinGP(X, y, knots=10).fit_mle(),
        **{
            f"{k} knots": bw.WassersteinGP(X, y, knots=k, noise=se).fit_mle()
            for k in (3, 5, 10, 15)
        },
        "mle": model.fit_mle(),
        "posterior": model.sample(seed=0),
    }
    scores = bw.compare(fits)
    scores.insert(0, "paper_mse", scores.index.map(PAPER))
    scores.insert(1, "mse", scores.pop("rmse") ** 2)
    print(f"\nLeave-one-out, in minutes\n{scores.to_string(float_format='%.3g', na_rep='')}\n")

    figure, both = Figure(figsize=(12, 6.5), layout="constrained"), dict(list(fits.items())[-2:])
    axes = figure.subplots(2, 3)
    walks = {
        name: bw.Distribution.from_scipy(stats.beta(*ab, loc=1)) for name, ab in SHAPES.items()
    }
    for ax, (name, access) in zip(axes[:, :2].flat, walks.items()):
        bw.plots.profile(both, "x", {"access": access}, ax=ax).set_title(f"{name} walkers")
        ends = fits["posterior"].predict({"x": [0, 1], "access": [access] * 2})["mean"]
        print(f"{name} walkers take {ends[0]:.3f} minutes at x = 0 and {ends[1]:.3f} at x = 1")
    bw.plots.loo({name: fits[name] for name in PAPER}, ax=axes[0, 2])

    truth, rng = 0.6, np.random.default_rng(1)
    days = line.space.sample(30, rng).assign(x=truth)
    observed = [line(truth, access, rng=rng) for access in days["access"]]
    result = bw.calibrate(fits["posterior"], days, observed, {"x": line.space["x"]}, seed=0)
    print(f"\nFrom 30 simulated days with x = {truth}\n{result}")
    bw.plots.calibration(result, truth=truth, ax=axes[1, 2])

    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "metro.png", dpi=100)


if __name__ == "__main__":
    main()
