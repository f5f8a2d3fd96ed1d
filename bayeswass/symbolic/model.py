"""The model written out in PyMC, with every parameter explicit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from scipy.spatial.distance import squareform

from ..gp.coefficients import standardised
from ..gp.latent import LatentGP
from ..gp.priors import COEFFICIENTS, DIMENSIONS, SHRINKAGE
from ..inference.pymc_priors import pm, register
from ..support.aliases import Tensor
from .kernel import correlation

if TYPE_CHECKING:
    from pymc import Model


def build(gp: LatentGP) -> Model:
    squared = [squareform(pairs) for pairs in gp.geometry.pairs]
    with pm.Model(coords=gp.coords(), model=None) as model:
        theta = _positive(gp, "theta", 1 / gp.geometry.mean_squared)
        sigma2 = _positive(gp, "sigma2", gp.y_scale**2)
        variance = gp.se**2 + sigma2 * np.float64(gp.jitter)
        if gp.estimates_noise:
            noise = _positive(gp, "noise", gp.y_scale / 4)
            variance += gp.noise_shares * noise**2
            if df := gp.run_means.df.sum():  # The sum of squares within the runs.
                scatter = max(gp.run_means.ss.sum(), 1e-300)
                pm.Gamma("scatter", alpha=df / 2, beta=0.5 / noise**2, observed=scatter)
        covariance = sigma2 * correlation(gp.options.kernel, gp.factors, theta, squared) + pt.diag(
            variance
        )
        pm.MvNormal("y", _trend(gp), covariance, observed=gp.y.copy(), dims="run")
    return model


def _positive(gp: LatentGP, name: str, start: np.ndarray | float) -> Tensor:
    prior, dims = gp.priors[name], DIMENSIONS[name] or None
    if prior.family == "flat":
        return pm.HalfFlat(name, dims=dims, initval=start)
    if prior.family == "log":
        logarithm = pm.Normal(f"log_{name}", **prior.arguments, dims=dims)
        return pm.Deterministic(name, pt.exp(logarithm), dims=dims)
    return _stated(gp, name)


def _stated(gp: LatentGP, name: str) -> Tensor:
    prior, dims = gp.priors[name], DIMENSIONS[name] or None
    if prior.family == "other":
        return register(name, prior.dist, (gp.sizes[name],) if dims else (), dims=dims)
    return getattr(pm, prior.family)(name, **prior.arguments, dims=dims)


def _trend(gp: LatentGP) -> Tensor:
    """Default and flat coefficients are those of `coefficients`, made from standardised ones."""
    coefficient_prior, s = gp.prior_coefficients, gp.sizes["beta"]
    rows = dict(zip(COEFFICIENTS, (slice(s), slice(s, None))))
    present = [name for name in COEFFICIENTS if name in gp.priors]
    derived = standardised(coefficient_prior, gp.priors)
    values = pt.as_tensor_variable(coefficient_prior.centre)
    for name in derived:
        if (root := coefficient_prior.root[:, derived[name]]).size:
            family = pm.Flat if gp.priors[name].family == "flat" else pm.Normal
            z = family(f"{name}_z", shape=root.shape[1])
            if gp.priors[name].family == "learned":
                groups, log_orders = (
                    coefficient_prior.groups[derived[name]],
                    coefficient_prior.log_orders[derived[name]],
                )
                scale, decay = (_positive(gp, key, np.ones(gp.sizes[key])) for key in SHRINKAGE)
                z = z * pt.where(groups < 0, 1, scale[groups] * pt.exp(-decay[groups] * log_orders))
            values = values + pt.dot(root, z)
    mean = pt.zeros(len(gp.y))
    for name in present:
        if name in derived:
            coefficients = pm.Deterministic(name, values[rows[name]], dims=DIMENSIONS[name])
        else:
            coefficients = _stated(gp, name)
        mean = mean + pt.dot(coefficients, gp.u[rows[name]])
    return mean
