"""A fit's prediction as a PyTensor graph."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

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
from ..prediction.ensemble import Ensemble, Truncation, WeightedGP
from ..prediction.joint_ensemble import JointEnsemble
from ..support.aliases import Table, Tensor
from ..support.checks import unmasked
from ..support.messages import listing
from ..transforms.link import Link
from ..transforms.quadrature import NORMAL
from .kernel import correlation


class _Graph(NamedTuple):
    """Each feature's squared distances to the training runs and among the new ones, and U'."""

    known: Runs
    to_training: list[Tensor]
    among: list[Tensor]
    u: Tensor


def expressions(ensembles: Sequence[Ensemble], inputs: Table) -> list[tuple[Tensor, Tensor]]:
    """The mean and covariance of each output's surface. They share their components' graphs."""
    joint = JointEnsemble(ensembles)
    results: dict[int, tuple[Tensor, Tensor]] = {}
    for places in joint.blocks():
        terms = [joint.terms[k] for k in places]
        known, free = _split(terms[0].conditional.gp, inputs)
        graph = _graph(terms[0].conditional.gp, known, free)
        outputs = [j for j, each in enumerate(ensembles) if each.terms[0].fitted is terms[0].fitted]
        members, loadings = [ensembles[j] for j in outputs], joint.loadings[places][:, outputs]
        means, covariances = map(
            pt.stack, zip(*(_latent(t.conditional, t.variance_factor, graph) for t in terms))
        )
        means = joint.offsets[outputs, None] + pt.dot(loadings.T, means)
        covariances = pt.tensordot(loadings.T**2, covariances, 1)
        if (truncation := members[0].truncation) and truncation.root.any():
            variances = np.array([each.truncation_variance for each in members])
            covariances = covariances + variances[:, None, None] * _truncated(truncation, graph)
        noises = _noises(terms, known, free) if any(each.link for each in members) else None
        for row, (j, ensemble) in enumerate(zip(outputs, members)):
            results[j] = means[row], covariances[row]
            if ensemble.link and noises:
                weights = loadings[:, row] ** 2
                noise = np.float64(ensemble.truncated_noise_variance) + pt.dot(weights, noises[0])
                uncertainty = None if noises[1] is None else pt.dot(weights**2, noises[1])
                results[j] = _linked(ensemble.link, *results[j], noise, uncertainty)
    return [results[j] for j in range(len(ensembles))]


def _truncated(truncation: Truncation, graph: _Graph) -> Tensor:
    """`Truncation.correlation`."""
    smooth = correlation(truncation.kernel, [len(graph.among)], truncation.theta, graph.among)
    share = np.float64(truncation.nugget_share)
    return (1 - share) * smooth + share * pt.eq(sum(graph.among), 0)


def _noises(
    terms: list[WeightedGP], known: Runs, free: dict[Hashable, Tensor]
) -> tuple[Tensor, Tensor | None]:
    """For each term (rows), the noise's variance, and the variance of that if it varies."""
    variances = np.array([[term.mean_noise_variance] for term in terms])
    if not all(term.log_variance for term in terms):
        return variances, None
    log_shares, uncertainties = [], []
    for log_variance in filter(None, (term.log_variance for term in terms)):
        conditional = log_variance.conditional
        centre, among = _latent(conditional, 1.0, _graph(conditional.gp, known, free))
        uncertainties.append(pt.minimum(pt.diagonal(among), MOST_LOG_VARIANCE))
        log_shares.append(centre + uncertainties[-1] / 2 - np.float64(log_variance.log_mean))
    noises = variances * pt.exp(pt.stack(log_shares))
    return noises, noises**2 * pt.stack(uncertainties)


def _linked(
    link: Link, mean: Tensor, covariance: Tensor, noise: Tensor, variance_of_noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each run keeps its own mean and variance, and the latent surface's correlations."""
    (nodes, weights), sd = NORMAL, pt.sqrt(pt.diagonal(covariance))
    values = link.mean_response(mean + sd * nodes[:, None], noise, pt)
    from_noise: Tensor = 0.0
    if variance_of_noise is not None:
        factor = pt.exp(pt.sqrt(variance_of_noise / (noise**2 + 1e-300) + 1e-300))
        low, high = (link.mean_response(mean, noise * f, pt) for f in (1 / factor, factor))
        from_noise = ((high - low) / 2) ** 2
    mean, slope = weights @ values, (weights * nodes) @ values
    nonlinear = pt.maximum(weights @ (values - mean) ** 2 - slope**2, 0) + from_noise
    return mean, covariance * pt.outer(slope / sd, slope / sd) + pt.diag(nonlinear)


def _latent(
    conditional: ConditionalGP, variance_factor: float, graph: _Graph
) -> tuple[Tensor, Tensor]:
    """The mean and covariance of the mixture of a process's draws; see `kriging.algebra`."""
    known, to_training, among, u = graph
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


def _graph(gp: LatentGP, known: Runs, free: dict[Hashable, Tensor]) -> _Graph:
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
    return _Graph(
        known,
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
