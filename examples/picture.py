"""Draw the README's picture: plug-in and posterior intervals from the same 20 runs.

The left panel shows the first of 30 repetitions, and the right one averages them all.
"""

import argparse
import warnings

import numpy as np
from matplotlib.figure import Figure

import bayeswass as bw
from bayeswass.simulators import function_ii

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", help="the image file to write")
out = parser.parse_args().out

space = bw.Space({"x": bw.Interval(0, 1), "mu": bw.DistributionSpace(0, 1)})
figure = Figure(figsize=(9.5, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[3, 2])
levels, coverage = [0.2, 0.4, 0.6, 0.8, 0.9, 0.95], []
warnings.filterwarnings("ignore", "The posterior may be unreliable")  # The chains are short.
for seed in range(30):
    rng = np.random.default_rng(seed)
    constants = {"c1": rng.random(), "c2": rng.random()}
    X, new = bw.design.lh_type(space, 20, seed=rng, progressbar=False), space.sample(200, rng)
    y, truth = ([function_ii(*run, **constants) for run in t.to_numpy()] for t in (X, new))
    fits = {
        "plug-in MLE, as in the paper": bw.WassersteinGP(X, y, knots=10).fit_mle(),
        "posterior, with the defaults": bw.WassersteinGP(X, y).sample(
            250, 2, rng, progressbar=False
        ),
    }
    coverage.append([bw.compare(fits, new, truth, level)["coverage"] for level in levels])
    if seed == 0:
        mu, x = new["mu"][0], np.linspace(0, 1, 101)
        left.plot(x, [function_ii(value, mu, **constants) for value in x], "k--", label="truth")
        bw.plots.profile(fits, "x", {"mu": mu}, ax=left)

left.set_title("Predicting at a new distribution")
right.plot([0, 1], [0, 1], "k--")
right.plot(levels, np.mean(coverage, axis=0), "o-")
right.set(xlabel="nominal level", ylabel="coverage", title="Over 30 repetitions")
figure.savefig(out, dpi=110)
