"""A fit's prediction as a PyTensor graph."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.linalg import solve_triangular

from ..gp.conditional import Process
from ..gp.latent import Problem
from ..inputs.columns import as_frame, is_table
from ..inputs.kind import InputTerms
from ..inputs.runs import Runs
from ..prediction.ensemble import Ensemble
from ..support.checks import unmasked
from ..support.messages import listing
from ..transforms.smearing import NORMAL
from .kernel import correlation


def expression(ensemble: Ensemble, inputs: Any) -> tuple[Any, Any]:
    """The mean and covariance of the response surface."""
    known, free = _split(ensemble.terms[0].process.problem, inputs)
    mean: Any = np.float64(ensemble.offset)
    covariance: Any = 0.0
    noise: Any = np.float64(ensemble.rest)
    unsure: Any = np.float64(0)  # The variance of the noise's own variance.
    for term in ensemble.terms:
        own, weight = _latent(term.process, term.inflation, known, free), np.float64(term.weight)
        mean, covariance = mean + weight * own[0], covariance + weight**2 * own[1]
        log_share = doubt = np.float64(0)
        if term.noise and ensemble.smearing:
            centre, among = _latent(term.noise.process, 1.0, known, free)
            doubt = pt.minimum(pt.diagonal(among), 4)
            log_share = centre + doubt / 2 - np.float64(term.noise.level)
        part = weight**2 * term.noise_level * pt.exp(log_share)
        noise, unsure = noise + part, unsure + part**2 * doubt
    if ensemble.rest:
        covariance = covariance + np.float64(ensemble.rest) * pt.eye(mean.shape[0])
    if ensemble.smearing is None:
        return mean, covariance

    # Each run keeps its own mean and variance; the correlations are those of the latent surface.
    nodes, weights, sd = *NORMAL, pt.sqrt(pt.diagonal(covariance))
    values = ensemble.smearing(mean + sd * nodes[:, None], noise, pt)
    factor = pt.exp(pt.sqrt(unsure / (noise**2 + 1e-300) + 1e-300))
    low, high = (ensemble.smearing(mean, own, pt) for own in (noise / factor, noise * factor))
    mean, slope = weights @ values, (weights * nodes) @ values
    rest = pt.maximum(weights @ (values - mean) ** 2 - slope**2, 0) + ((high - low) / 2) ** 2
    return mean, covariance * pt.outer(slope / sd, slope / sd) + pt.diag(rest)


def _latent(
    process: Process, inflation: float, known: Runs, free: dict[Hashable, Any]
) -> tuple[Any, Any]:
    """The mean and covariance of the mixture of a process's draws; see `kriging.algebra`."""
    across, among, u = _terms(process.problem, known, free)
    theta, sigma2, m = process.hyper.theta.T[:, :, None, None], process.scale2, u.shape[1]

    def correlated(squared: list[Any]) -> Any:
        jitter = np.float64(process.data.jitter) * pt.eq(sum(squared), 0)
        return (
            correlation(process.problem.options.kernel, process.problem.factors, theta, squared)
            + jitter
        )

    states = [process.state(s) for s in range(len(process))]
    inverse = np.array([solve_triangular(np.triu(f), np.eye(len(f))).T for f, _, _ in states])
    by_runs, by_trend = np.split(inverse, [process.n], axis=2)
    r = correlated(across)
    v = pt.matmul(by_runs, r)
    if by_trend.size:
        v = v + pt.matmul(by_trend @ process.coefs.root.T, u)
    weights = np.array([solve_triangular(np.triu(factor), b) for factor, b, _ in states])
    means = (weights[:, : process.n, None] * r).sum(axis=1)
    centres = process.centres + weights[:, process.n :] @ process.coefs.root.T
    if centres.size:
        means = means + pt.dot(centres, u)
    mean, v = means.mean(axis=0), v.reshape((-1, m))
    prior = (sigma2[:, None, None] * correlated(among)).sum(axis=0)
    within = prior - (np.outer(sigma2, process.signs).ravel() * v.T) @ v
    covariance = (np.float64(inflation) * within + (means - mean).T @ (means - mean)) / len(process)
    unseen = process.problem.unseen(known)
    covariance = covariance + inflation * unseen.T @ unseen
    floor = process.data.jitter * sigma2.mean() * pt.eye(m)  # Outweighs rounding error.
    return mean, (covariance + covariance.T) / 2 + floor


def _terms(
    problem: Problem, known: Runs, free: dict[Hashable, Any]
) -> tuple[list[Any], list[Any], Any]:
    """Each part's squared distances to the training runs and among the new ones, and U'."""
    geometry, regressors = problem.geometry, problem.regressors
    to_known, among_known = geometry.from_training(known), geometry.between(known, known)
    terms: dict[Hashable, InputTerms] = {}
    among: list[Any] = []
    for name, own in geometry.inputs.items():
        basis, parts = regressors.bases.get(name), geometry.slices[name]
        if name in free:
            value = pt.atleast_1d(free[name]).astype("float64")
            unknown = own.free(basis, np.linspace(0, 1, value.type.shape[0] or 0))
            raw, weights = unknown.terms(value, pt), geometry.weights[parts]
            terms[name] = raw._replace(squared=[own * w for own, w in zip(raw.squared, weights)])
            among += [own * w for own, w in zip(unknown.among(value, pt), weights)]
        else:
            expected = None if basis is None else basis.expect(known[name]).T
            terms[name] = InputTerms([*to_known[parts]], own.covariate(known[name]), expected)
            among += [*among_known[parts]]

    # Adding these zeros gives every term a column for each new run.
    vectors = [terms[name].squared[0][0] for name in free if free[name].ndim]
    zeros = sum(map(pt.zeros_like, vectors), pt.zeros(len(known)))
    covariates = {k: own.covariate + zeros for k, own in terms.items() if own.covariate is not None}
    try:
        rows = [(term + zeros)[None] for term in regressors.g(covariates).values()]
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise TypeError(f"The trend's g must also work on PyTensor variables: {error}") from None
    rows += [terms[name].regressors + zeros for name in regressors.bases]
    return (
        [part + zeros for own in terms.values() for part in own.squared],
        [part + zeros + zeros[:, None] for part in among],
        pt.concatenate(rows) if rows else zeros[None][:0],
    )


def _split(problem: Problem, inputs: Any) -> tuple[Runs, dict[Hashable, Any]]:
    """The inputs whose values are known, as runs, and those that are PyTensor variables."""
    names = problem.geometry.inputs
    if not isinstance(inputs, Mapping) and (is_table(inputs) or isinstance(inputs, pd.Series)):
        inputs = dict(as_frame(inputs).items())
    if not isinstance(inputs, Mapping):
        raise TypeError("inputs must be a dict from each input's name to its value or values.")
    if missing := [name for name in names if name not in inputs]:
        raise ValueError(f"inputs lacks {listing(missing)}.")
    free = {name: inputs[name] for name in names if isinstance(inputs[name], Variable)}
    if any(value.ndim > 1 for value in free.values()):
        raise ValueError("A PyTensor variable for an input must be a scalar or a vector.")
    fixed = {
        name: np.array(unmasked(inputs[name]), object).ravel() for name in names if name not in free
    }
    lengths = {len(values) for values in fixed.values()} - {1}
    if len(lengths) > 1:
        raise ValueError(f"Each input takes one value or the same number, not {listing(lengths)}.")
    length = max(lengths, default=1)
    table = pd.DataFrame({k: np.resize(v, length) for k, v in fixed.items()}, index=range(length))
    return problem.geometry.read(table, without=free), free
