"""The plain rival: scikit-learn's Gaussian process on each distribution's mean and sd."""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel


def features(X):
    columns = []
    for _, cells in X.items():
        if cells.dtype == object:
            columns += [[mu.mean() for mu in cells], [mu.std() for mu in cells]]
        else:
            columns.append(cells)
    return np.column_stack(columns).astype(float)


def plain_gp(X, y, new, observed=False):
    """Matérn 5/2 with a length for each feature and a nugget, fitted to the runs' means."""
    train, run_of_row = np.unique(features(X), axis=0, return_inverse=True)
    means = pd.Series(np.asarray(y, float)).groupby(run_of_row.ravel()).mean()
    centre, scale = train.mean(axis=0), train.std(axis=0)
    smooth = ConstantKernel(1, (1e-2, 1e4)) * Matern(np.full(len(scale), 3.0), (0.1, 1e4), nu=2.5)
    gp = GaussianProcessRegressor(smooth + WhiteKernel(1e-2, (1e-9, 1)), normalize_y=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        gp.fit((train - centre) / scale, means)
    mean, sd = gp.predict((features(new[X.columns]) - centre) / scale, return_std=True)
    if not observed:
        sd = np.sqrt((sd**2 - gp.kernel_.k2.noise_level * means.var(ddof=0)).clip(0))
    table = {"mean": mean, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
    return pd.DataFrame(table, new.index)


def score(tables, truths, standard_errors=(0,)):
    """Over one or more outputs. Each side of an interval is widened by the truth's own error."""
    errors, covered = [], []
    for j, (table, truth) in enumerate(zip(tables, truths)):
        slack = 1.96 * standard_errors[j % len(standard_errors)]
        below = np.hypot(table["mean"] - table["lower"], slack)
        above = np.hypot(table["upper"] - table["mean"], slack)
        errors.append(truth - table["mean"])
        covered.append(errors[-1].between(-below, above))
    return f"RMSE {np.sqrt(np.mean(np.square(errors))):.3g}, coverage {np.mean(covered):.3f}"
