"""Draw the README's two pictures."""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayeswass as bw
from bayeswass.simulators import function_ii

README = Path(__file__).parents[1] / "README.md"


def queue():
    """Run the README's own code, and add the means of 400 new days at seven rates."""
    names = {}
    exec(re.search(r"```python\n(.*?)```", README.read_text("utf-8"), re.S)[1], names)
    service = names["times"].distribution
    new = pd.DataFrame({"rate": np.linspace(0.45, 0.75, 7), "servers": 2, "service": service})
    ax, means = names["ax"], bw.run_design(names["wait"], new, 400, seed=1)["y"]
    ax.plot(new["rate"], means, "ko", ms=4, label="means of 400 new days")
    ax.legend()
    ax.figure.set(size_inches=(6.5, 3.6), layout_engine="constrained")
    return ax.figure


def intervals():
    """One model of test function II, fitted both ways in 30 studies."""
    space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1)})
    figure = Figure(figsize=(9.5, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    levels, coverage = [0.2, 0.4, 0.6, 0.8, 0.9, 0.95], []
    warnings.filterwarnings("ignore", "The posterior may be unreliable")  # The chains are short.
    for seed in range(30):
        rng = np.random.default_rng(seed)
        constants = {"c1": rng.random(), "c2": rng.random()}
        X, new = space.sample(20, rng), space.sample(200, rng)
        y, truth = ([function_ii(*run, **constants) for run in t.to_numpy()] for t in (X, new))
        model = bw.WassersteinGP(X, y, metric="learned")
        fits = {"MLE": model.fit_mle(), "posterior": model.sample(250, 2, rng, progressbar=False)}
        coverage.append([bw.compare(fits, new, truth, level)["coverage"] for level in levels])

    each = np.array(coverage)[:, -1]
    each, studies = each[each[:, 0].argsort()], np.arange(1, 31)
    left.vlines(studies, each[:, 0], each[:, 1], color="0.8")
    left.plot(studies, each, "o", label=list(fits))
    left.axhline(0.95, color="black", ls="--")
    left.set(xlabel="study, in order of the MLE's coverage", ylabel="coverage of 200 new runs")
    left.set_title("95% intervals, study by study")
    left.legend(loc="lower right")
    right.plot([0, 1], [0, 1], "k--")
    right.plot(levels, np.mean(coverage, axis=0), "o-")
    right.set(xlabel="nominal level", ylabel="coverage", title="On average")
    print(f"95% intervals cover {dict(zip(fits, np.mean(coverage, axis=0)[-1].round(2).tolist()))}")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write queue.png and intervals.png")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for picture in (queue, intervals):
        picture().savefig(folder / f"{picture.__name__}.png", dpi=110)
