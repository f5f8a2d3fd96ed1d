"""MLE against posterior intervals on real simulator output: the error of a virtual sieve analysis.

The data are by Georg H. Erharter, Diana Cordeiro, Santiago Quinteros, Franz Tschuchnigg and
Matthias Rebhan (MIT licence, github.com/norwegian-geotechnical-institute/sieve_analyses). The file
has a row for each run: ``sample_mass_kg``, the response ``ks_error_pct``, and the soil's grading
curve in columns named ``<size> mm sieve [m%]``.
"""

import argparse

import numpy as np
import pandas as pd

import bayeswass as bw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("runs", help="the path of runs.csv")
parser.add_argument("--train", type=int, default=300, help="how many of the first rows to fit")
options = parser.parse_args()

runs = bw.read_runs(options.runs)
grading = bw.io.from_cdf(runs.filter(like="mm sieve"), scale=np.log)
X = pd.DataFrame({"log_mass": np.log(runs["sample_mass_kg"]), "log_size": grading})
y = np.sqrt(runs["ks_error_pct"])  # Steadies the noise, which grows with the error.

train, test = slice(options.train), slice(options.train, None)
model = bw.WassersteinGP(X[train], y[train], "matern52", "constant", noise="estimate")
fits = {"mle": model.fit_mle(), "posterior": model.sample(500, seed=0)}

scores = bw.compare(fits, X[test], y[test])
scores["r2"] = 1 - scores["rmse"] ** 2 / y[test].var(ddof=0)
print(f"{model}\n\nOn the other {len(y[test])} runs:\n{scores.round(3)}")
