"""The fit that `fit_mle` and `fit_map` return."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from ..gp.plugin import PluginGP, plug_in
from ..inputs.kind import Arrays
from ..support import checks
from .fit import Fit

if TYPE_CHECKING:
    from .wasserstein_gp import WassersteinGP


class PluginFit(Fit):
    """What `WassersteinGP.fit_mle` and `fit_map` return. It treats theta as known.

    Attributes
    ----------
    theta, beta : Series
        By input, or by feature under the learned metric; and by regressor.
    gamma : Series
        alpha at each input's knots. Where the intercept holds its level, it sums to zero.
    alpha_scale, alpha_decay : Series
        By input, for an alpha that the learned metric shrinks.
    sigma2 : float
        ``Q^2 / n``; with known standard errors or a learned alpha, the value at the optimum.
    noise : float or None
        The estimated standard deviation of the noise; its root mean square, if it varies.
    df : int
        The runs less the rank of the trend.
    jitter : float
        What was added to the diagonal of the correlation matrix.
    log_likelihood : float
        Of the responses in their own units. With a transform, the rest are on its scale.
    """

    def __init__(self, model: WassersteinGP, plugin: PluginGP) -> None:
        super().__init__(model, plugin)
        gp, regressors = self._gp, self._gp.regressors
        beta, gamma = np.split(plugin.coefficients(), [len(regressors.beta)])
        theta = plugin.conditional.hyper.theta[0].copy()
        self.theta = pd.Series(theta, gp.geometry.labels, name="theta")
        self.beta = pd.Series(beta, regressors.beta, name="beta")
        self.gamma = pd.Series(gamma, regressors.gamma, name="gamma")
        hyper, alphas = plugin.conditional.hyper, list(regressors.bases)[: gp.sizes["alpha_scale"]]
        self.alpha_scale = pd.Series(hyper.alpha_scale[0].copy(), alphas, name="alpha_scale")
        self.alpha_decay = pd.Series(hyper.alpha_decay[0].copy(), alphas, name="alpha_decay")
        self.sigma2, self.df, self.log_likelihood = plugin.sigma2, plugin.df, plugin.log_likelihood
        self.log_likelihood += model._likelihood.log_jacobians().sum()
        self.noise = plugin.noise if gp.estimates_noise else model._likelihood.held_noise

    def summary(self) -> pd.DataFrame:
        """The estimate of each parameter, then the degrees of freedom and the jitter."""
        rows: dict[str, float] = {}
        for name, labels in self._gp.labels().items():
            rows |= {f"{name}[{k}]": value for k, value in zip(labels, getattr(self, name))}
        for name in ("sigma2", "noise", "df", "jitter"):
            if getattr(self, name) is not None:
                rows[name] = getattr(self, name)
        return pd.Series(rows, name="estimate").rename_axis("parameter").to_frame()

    def _again(self, model: WassersteinGP, seed: checks.Seed, *, show: bool) -> Self:
        is_alike = model._gp.sizes | {"gamma": 0} == self._gp.sizes | {"gamma": 0}
        near = self._predictor.conditional.hyper if is_alike else None
        return type(self)(model, plug_in(model._gp, self.method, show=show, near=near))

    def _stored(self) -> tuple[dict[str, xr.Dataset], Arrays, dict[str, object]]:
        estimates = self._predictor.conditional.hyper.to_arrays()
        return {"observed_data": xr.Dataset({"y": ("run", self._gp.y)})}, estimates, {}

    def _headline(self) -> str:
        return f"Plug-in fit ({self.method}), log-likelihood {self.log_likelihood:.6g}"
