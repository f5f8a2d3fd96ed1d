"""The paper's BLUP and t-intervals at one estimate of theta."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from . import kriging
from .fit import Fit
from .predictive import Student
from .process import New, Process
from .target import Hyperparameters

if TYPE_CHECKING:
    from .model import WassersteinGP


class PluginFit(Fit):
    """What `WassersteinGP.fit_mle` and `fit_map` return. It treats theta as known.

    Attributes
    ----------
    theta, beta : Series
        By input, and by regressor.
    gamma : Series
        alpha at each input's knots. Where the intercept holds its level, it sums to zero.
    sigma2 : float
        ``Q^2 / n``; with known standard errors, the value at the optimum.
    noise : float or None
        The estimated standard deviation of the noise.
    df : int
        The runs less the rank of the trend.
    jitter : float
        What was added to the diagonal of the correlation matrix.
    log_likelihood : float
    """

    def __init__(self, model: WassersteinGP, hyper: Hyperparameters, method: str) -> None:
        problem = model._problem
        hyper = hyper._replace(sampled=np.zeros_like(hyper.sampled))
        super().__init__(model, Process(problem, problem.flat, hyper), method)
        n, (f, b, self._q2) = len(problem.y), self._process.state(0)
        self.df = problem.df
        self._unit = float(hyper.sigma2[0])  # The process works at this value of sigma2.
        self.sigma2 = self._unit if problem.se.any() else self._q2 / n
        self.noise = None
        if problem.estimated:
            self.noise = float(hyper.noise[0] * np.sqrt(self.sigma2 / self._unit))
        misfit = n * np.log(2 * np.pi * self.sigma2) + self._q2 / self.sigma2
        self.log_likelihood = float(-misfit / 2 - np.log(f.diagonal()[:n]).sum())

        z, regressors = np.zeros((1, len(f) - n)), problem.regressors
        kriging.coefficients(f, b, z[0])
        beta, gamma = np.split(self._process.coefficients(z)[0], [len(regressors.beta)])
        self.theta = pd.Series(hyper.theta[0].copy(), list(problem.runs.columns), name="theta")
        self.beta = pd.Series(beta, regressors.beta, name="beta")
        self.gamma = pd.Series(gamma, regressors.gamma, name="gamma")

    def summary(self) -> pd.DataFrame:
        """The estimate of each parameter, then the degrees of freedom and the jitter."""
        labels = self.model._labels()
        rows: dict[str, float] = {}
        for name in ("theta", "beta", "gamma"):
            rows |= {f"{name}[{k}]": value for k, value in zip(labels[name], getattr(self, name))}
        for name in ("sigma2", "noise", "df", "jitter"):
            if getattr(self, name) is not None:
                rows[name] = getattr(self, name)
        return pd.Series(rows, name="estimate").rename_axis("parameter").to_frame()

    def _inflation(self, q2: np.ndarray | float, df: np.ndarray | int) -> np.ndarray:
        """The paper's ``Q^2 / df``, as a factor on the process's variances.

        Known standard errors set a scale of their own, which a lucky Q^2 must not undercut.
        """
        return np.maximum(q2 / df / self._unit, float(self._process.problem.se.any()))

    def _predictive(self, new: New, observed: bool) -> Student:
        process, inflation = self._process, self._inflation(self._q2, self.df)
        (mean,), (variance,) = process.moments(new)
        noise = process.noise_variance()[0] * (inflation if process.problem.estimated else 1)
        return Student(mean, inflation * variance + observed * noise, self.df)

    @cached_property
    def _left_out(self) -> Student:
        """Theta is held; beta, gamma and Q^2 are those of the other runs."""
        process = self._process
        (mean,), (variance,) = process.left_out()
        q2 = self._q2 - ~process.lone * (process.problem.y - mean) ** 2 * self._unit / variance
        df = self.df - 1 + process.lone
        return Student(mean, self._inflation(q2.clip(process.data.floor), df) * variance, df)

    def _pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        scale2 = self._inflation(self._q2, self.df) * self.df / rng.chisquare(self.df, n)
        return np.zeros(n, dtype=int), np.sqrt(scale2)

    def _reduced(self, most: int = 32) -> tuple[Process, float]:
        return self._process, float(self._inflation(self._q2, self.df)) * self.df / (self.df - 2)

    def _gamma_draws(self) -> np.ndarray:
        rng, (f, b, _) = np.random.default_rng(0), self._process.state(0)
        z = rng.standard_normal((4000, len(self._process.coefs.precision)))
        z *= np.sqrt(self._unit) * self._pick(len(z), rng)[1][:, None]
        for row in z:
            kriging.coefficients(f, b, row)
        return self._process.coefficients(z)[:, len(self.beta) :]

    def _headline(self) -> str:
        return f"Plug-in fit ({self.method}), log-likelihood {self.log_likelihood:.6g}"
