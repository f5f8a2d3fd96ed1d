"""A fit's prediction as a PyTensor graph."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.linalg import solve_triangular

from .._checks import listing
from ..distributions.tables import as_runs, squared_distances
from .covariance import symbolic_correlation
from .problem import Problem
from .process import Process
from .quantiles import QuantileInput


def expression(process: Process, inflation: float, inputs: Any) -> tuple[Any, Any]:
    """The mean and covariance of the mixture of the process's draws; see `kriging`."""
    across, among, u = _terms(process.problem, inputs)
    theta, sigma2, m = process.hyper.theta, process.hyper.sigma2, u.shape[1]

    def correlation(squared: list[Any]) -> Any:
        s: Any = sum(weight[:, None, None] * d2 for weight, d2 in zip(theta.T, squared))
        jitter = np.float64(process.data.jitter) * pt.eq(s, 0)
        return symbolic_correlation(s, process.data.shape) + jitter

    states = [process.state(s) for s in range(len(process))]
    inverse = np.array([solve_triangular(np.triu(f), np.eye(len(f))).T for f, _, _ in states])
    by_runs, by_trend = np.split(inverse, [process.n], axis=2)
    v = pt.matmul(by_runs, correlation(across))
    if by_trend.size:
        v = v + pt.matmul(by_trend @ process.coefs.root.T, u)
    means = (np.array([state.b for state in states])[:, :, None] * v).sum(axis=1)
    if process.centres.size:
        means = means + pt.dot(process.centres, u)
    mean, v = means.mean(axis=0), v.reshape((-1, m))
    prior = (sigma2[:, None, None] * correlation(among)).sum(axis=0)
    within = prior - (np.outer(sigma2, process.signs).ravel() * v.T) @ v
    covariance = (np.float64(inflation) * within + (means - mean).T @ (means - mean)) / len(process)
    floor = process.data.jitter * sigma2.mean() * pt.eye(m)  # Outweighs rounding error.
    return mean, (covariance + covariance.T) / 2 + floor


def _terms(problem: Problem, inputs: Any) -> tuple[list[Any], list[Any], Any]:
    """Each input's squared distances to the training runs and among the new ones, and U'."""
    training, regressors = problem.runs, problem.regressors
    if not isinstance(inputs, Mapping | pd.DataFrame):
        raise TypeError("inputs must be a dict from each input's name to its value or values.")
    if missing := [name for name in training.columns if name not in inputs]:
        raise ValueError(f"inputs lacks {listing(missing)}.")
    free = {name: inputs[name] for name in training.columns if isinstance(inputs[name], Variable)}
    fixed = {
        name: np.array(inputs[name], object).ravel()
        for name in training.columns
        if name not in free
    }
    lengths = {len(values) for values in fixed.values()} - {1}
    if len(lengths) > 1:
        raise ValueError(f"Each input takes one value or the same number, not {listing(lengths)}.")
    length = max(lengths, default=1)
    table = pd.DataFrame({k: np.resize(v, length) for k, v in fixed.items()}, index=range(length))
    known = as_runs(table, like=training, without=list(free))

    vectors = [free[name] for name in training.numbers if name in free and free[name].ndim]
    if any(vector.ndim > 1 for vector in vectors):
        raise ValueError("A numeric input takes a scalar or a vector.")
    zeros = (
        pt.zeros_like(vectors[0], dtype="float64") if vectors and length == 1 else pt.zeros(length)
    )
    numbers = {name: (free | known.numbers)[name] + zeros for name in training.numbers}
    try:
        rows = [(term + zeros)[None] for term in regressors.g(numbers).values()]
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise TypeError(f"The trend's g must also work on PyTensor variables: {error}") from None

    across = dict(zip(training.columns, squared_distances(training, known)))
    among: dict[Hashable, Any] = dict(zip(known.columns, squared_distances(known, known)))
    for name, column in numbers.items():
        across[name] = (training.numbers[name][:, None] - column) ** 2
        among[name] = (column[:, None] - column) ** 2
    for name, mus in training.distributions.items():
        if name in free:
            q = free[name]
            if q.ndim != 1 or (q.type.shape[0] or 0) < 2:
                raise ValueError(
                    f"{name!r} takes a vector of two or more quantiles, of fixed shape."
                )
            span = min(mu.support()[0] for mu in mus), max(mu.support()[1] for mu in mus)
            unknown = QuantileInput(problem, name, np.linspace(0, 1, q.type.shape[0]), span)
            across[name], among[name] = unknown.squared(q)[:, None], 0.0
        if name in regressors.bases and name in free:
            rows.append(unknown.regressors(unknown.polynomials(q, pt))[:, None] + zeros)
        elif name in regressors.bases:
            rows.append(regressors.bases[name].expect(known.distributions[name]).T + zeros)
    return (
        [across[name] + zeros for name in training.columns],
        [among[name] + zeros + zeros[:, None] for name in training.columns],
        pt.concatenate(rows) if rows else zeros[None][:0],
    )
