"""A fit's prediction as a PyTensor graph."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.linalg import solve_triangular

from ..gp.conditional import ConditionalGP
from ..gp.latent import LatentGP
from ..inputs.columns import as_frame, is_table
from ..inputs.kind import InputTerms
from ..inputs.runs import Runs
from ..likelihoods.varying_noise import MOST_LOG_VARIANCE
from ..prediction.ensemble import Ensemble
from ..support.aliases import Table
from ..support.checks import unmasked
from ..support.messages import listing
from ..transforms.link import Tensor
from ..transforms.quadrature import NORMAL
from .kernel import correlation


def expression(ensemble: Ensemble, inputs: Table) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the response surface."""
    known, free = _split(ensemble.terms[0].conditional.gp, inputs)
    mean: Tensor = np.float64(ensemble.offset)
    covariance: Tensor = 0.0
    noise: Tensor = np.float64(ensemble.truncation_variance)
    variance_of_noise: Tensor = np.float64(0)  # How uncertain that variance itself is.
    for term in ensemble.terms:
        term_mean, term_covariance = _latent(term.conditional, term.variance_factor, known, free)
        weight = np.float64(term.weight)
        mean, covariance = mean + weight * term_mean, covariance + weight**2 * term_covariance
        log_share = log_variance = np.float64(0)
        if term.log_variance and ensemble.link:
            centre, among = _latent(term.log_variance.conditional, 1.0, known, free)
            log_variance = pt.minimum(pt.diagonal(among), MOST_LOG_VARIANCE)
            log_share = centre + log_variance / 2 - np.float64(term.log_variance.log_mean)
        term_noise = weight**2 * term.mean_noise_variance * pt.exp(log_share)
        noise = noise + term_noise
        variance_of_noise = variance_of_noise + term_noise**2 * log_variance
    if ensemble.truncation_variance:
        covariance = covariance + np.float64(ensemble.truncation_variance) * pt.eye(mean.shape[0])
    if ensemble.link is None:
        return mean, covariance

    # Each run keeps its own mean and variance; the correlations are those of the latent surface.
    (nodes, weights), sd = NORMAL, pt.sqrt(pt.diagonal(covariance))
    values = ensemble.link.mean_response(mean + sd * nodes[:, None], noise, pt)
    factor = pt.exp(pt.sqrt(variance_of_noise / (noise**2 + 1e-300) + 1e-300))
    low = ensemble.link.mean_response(mean, noise / factor, pt)
    high = ensemble.link.mean_response(mean, noise * factor, pt)
    mean, slope = weights @ values, (weights * nodes) @ values
    nonlinear = pt.maximum(weights @ (values - mean) ** 2 - slope**2, 0) + ((high - low) / 2) ** 2
    return mean, covariance * pt.outer(slope / sd, slope / sd) + pt.diag(nonlinear)


def _latent(
    conditional: ConditionalGP, variance_factor: float, known: Runs, free: dict[Hashable, Tensor]
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the mixture of a process's draws; see `kriging.algebra`."""
    to_training, among, u = _terms(conditional.gp, known, free)
    theta, sigma2, m = conditional.hyper.theta.T[:, :, None, None], conditional.scale2, u.shape[1]

    def correlated(squared: list[Tensor]) -> Tensor:
        jitter = np.float64(conditional.data.jitter) * pt.eq(sum(squared), 0)
        return (
            correlation(conditional.gp.options.kernel, conditional.gp.factors, theta, squared)
            + jitter
        )

    factorisations = [conditional.factorisation(s) for s in range(len(conditional))]
    inverse = np.array(
        [solve_triangular(np.triu(f), np.eye(len(f))).T for f, _, _ in factorisations]
    )
    by_runs, by_trend = np.split(inverse, [conditional.n], axis=2)
    r = correlated(to_training)
    v = pt.matmul(by_runs, r)
    if by_trend.size:
        v = v + pt.matmul(by_trend @ conditional.coefficient_prior.root.T, u)
    weights = np.array([solve_triangular(np.triu(factor), b) for factor, b, _ in factorisations])
    means = (weights[:, : conditional.n, None] * r).sum(axis=1)
    centres = (
        conditional.centres + weights[:, conditional.n :] @ conditional.coefficient_prior.root.T
    )
    if centres.size:
        means = means + pt.dot(centres, u)
    mean, v = means.mean(axis=0), v.reshape((-1, m))
    prior = (sigma2[:, None, None] * correlated(among)).sum(axis=0)
    within = prior - (np.outer(sigma2, conditional.signs).ravel() * v.T) @ v
    if conditional.gp.local_inflation:
        factors = conditional.gp.local_inflation.at(to_training, pt)
        within = within * pt.outer(factors, factors)
    covariance = (np.float64(variance_factor) * within + (means - mean).T @ (means - mean)) / len(
        conditional
    )
    extrapolation = conditional.gp.extrapolation_sds(known)
    covariance = covariance + variance_factor * extrapolation.T @ extrapolation
    floor = conditional.data.jitter * sigma2.mean() * pt.eye(m)  # Outweighs rounding error.
    return mean, (covariance + covariance.T) / 2 + floor


def _terms(
    gp: LatentGP, known: Runs, free: dict[Hashable, Tensor]
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Each feature's squared distances to the training runs and among the new ones, and U'."""
    geometry, regressors = gp.geometry, gp.regressors
    to_known, among_known = geometry.from_training(known), geometry.between(known, known)
    terms: dict[Hashable, InputTerms] = {}
    among: list[Tensor] = []
    for name, kind in geometry.inputs.items():
        basis, features = regressors.bases.get(name), geometry.slices[name]
        if name in free:
            value = pt.atleast_1d(free[name]).astype("float64")
            unknown = kind.free(basis, np.linspace(0, 1, value.type.shape[0] or 0))
            raw, weights = unknown.terms(value, pt), geometry.weights[features]
            terms[name] = raw._replace(
                squared=[squared * w for squared, w in zip(raw.squared, weights)]
            )
            among += [squared * w for squared, w in zip(unknown.among(value, pt), weights)]
        else:
            expected = None if basis is None else basis.expect(known[name]).T
            terms[name] = InputTerms([*to_known[features]], kind.covariate(known[name]), expected)
            among += [*among_known[features]]

    # Adding these zeros gives every term a column for each new run.
    vectors = [terms[name].squared[0][0] for name in free if free[name].ndim]
    zeros = sum(map(pt.zeros_like, vectors), pt.zeros(len(known)))
    covariates = {
        k: term.covariate + zeros for k, term in terms.items() if term.covariate is not None
    }
    try:
        rows = [(term + zeros)[None] for term in regressors.g(covariates).values()]
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise TypeError(f"The trend's g must also work on PyTensor variables: {error}") from None
    rows += [terms[name].regressors + zeros for name in regressors.bases]
    return (
        [squared + zeros for term in terms.values() for squared in term.squared],
        [squared + zeros + zeros[:, None] for squared in among],
        pt.concatenate(rows) if rows else zeros[None][:0],
    )


def _split(gp: LatentGP, inputs: Table) -> tuple[Runs, dict[Hashable, Tensor]]:
    """The inputs whose values are known, as runs, and those that are PyTensor variables."""
    names = gp.geometry.inputs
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
    return gp.geometry.read(table, without=free), free
