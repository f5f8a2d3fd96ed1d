"""The model written out in PyMC, with every parameter explicit."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.spatial.distance import squareform

from ..gp.coefficients import standardised
from ..gp.latent import Problem
from ..gp.priors import COEFFICIENTS, DIMENSIONS, SHRINKAGE
from ..inference.pymc_priors import pm, register
from .kernel import correlation


def build(problem: Problem) -> Any:
    squared = [squareform(part) for part in problem.geometry.pairs]
    with pm.Model(coords=problem.coords(), model=None) as model:
        theta = _positive(problem, "theta", 1 / problem.geometry.mean_squared)
        sigma2 = _positive(problem, "sigma2", problem.spread**2)
        variance = problem.se**2 + sigma2 * np.float64(problem.jitter)
        if problem.estimated:
            noise = _positive(problem, "noise", problem.spread / 4)
            variance += problem.shares * noise**2
            if df := problem.averages.df.sum():  # The sum of squares within the runs.
                scatter = max(problem.averages.ss.sum(), 1e-300)
                pm.Gamma("scatter", alpha=df / 2, beta=0.5 / noise**2, observed=scatter)
        covariance = sigma2 * correlation(
            problem.options.kernel, problem.factors, theta, squared
        ) + pt.diag(variance)
        pm.MvNormal("y", _trend(problem), covariance, observed=problem.y.copy(), dims="run")
    return model


def _positive(problem: Problem, name: str, start: Any) -> Any:
    prior, dims = problem.priors[name], DIMENSIONS[name] or None
    if prior.family == "flat":
        return pm.HalfFlat(name, dims=dims, initval=start)
    if prior.family == "log":
        logarithm = pm.Normal(f"log_{name}", **prior.arguments, dims=dims)
        return pm.Deterministic(name, pt.exp(logarithm), dims=dims)
    return _stated(problem, name)


def _stated(problem: Problem, name: str) -> Any:
    prior, dims = problem.priors[name], DIMENSIONS[name] or None
    if prior.family == "other":
        return register(name, prior.dist, (problem.sizes[name],) if dims else (), dims=dims)
    return getattr(pm, prior.family)(name, **prior.arguments, dims=dims)


def _trend(problem: Problem) -> Any:
    """Default and flat coefficients are those of `coefficients`, made from standardised ones."""
    coefs, s = problem.prior, problem.sizes["beta"]
    rows = dict(zip(COEFFICIENTS, (slice(s), slice(s, None))))
    present = [name for name in COEFFICIENTS if name in problem.priors]
    derived = standardised(coefs, problem.priors)
    values = pt.as_tensor_variable(coefs.centre)
    for name in derived:
        if (root := coefs.root[:, derived[name]]).size:
            family = pm.Flat if problem.priors[name].family == "flat" else pm.Normal
            z = family(f"{name}_z", shape=root.shape[1])
            if problem.priors[name].family == "learned":
                groups, log_orders = coefs.groups[derived[name]], coefs.log_orders[derived[name]]
                scale, decay = (
                    _positive(problem, own, np.ones(problem.sizes[own])) for own in SHRINKAGE
                )
                z = z * pt.where(groups < 0, 1, scale[groups] * pt.exp(-decay[groups] * log_orders))
            values = values + pt.dot(root, z)
    mean = pt.zeros(len(problem.y))
    for name in present:
        if name in derived:
            own = pm.Deterministic(name, values[rows[name]], dims=DIMENSIONS[name])
        else:
            own = _stated(problem, name)
        mean = mean + pt.dot(own, problem.u[rows[name]])
    return mean
