"""The paper's BLUP and t-intervals at one estimate of theta."""

from functools import cached_property

import numpy as np

from ..kriging import algebra
from ..support import checks
from .conditional import ConditionalGP, NewRuns
from .hyperparameters import Hyperparameters
from .latent import LatentGP
from .log_density import LogDensity
from .optimisation import maximise
from .options import Method
from .predictive import Student

_MANY_INPUTS = 15
_CLOSE = 0.1  # Of the response's sd.


def plug_in(
    gp: LatentGP,
    method: Method,
    starts: int | None = None,
    *,
    theta: np.ndarray | None = None,
    show: bool = False,
    near: Hyperparameters | None = None,
) -> "PluginGP":
    """Maximise the likelihood ("mle") or the posterior ("map"); a given theta is held fixed."""
    density = LogDensity(gp, method)
    mode = maximise(density, starts, theta=theta, show=show, near=near)[0]
    hyper = density.hyperparameters(mode.vector[None])
    if theta is not None:
        hyper = hyper._replace(theta=theta[None])
    return PluginGP(gp, hyper, method, converged=mode.converged)


class PluginGP:
    """A process with one draw, and the coefficients of `LatentGP.flat`. See `fitted.FittedGP`."""

    def __init__(
        self, gp: LatentGP, hyper: Hyperparameters, method: Method, *, converged: bool = True
    ) -> None:
        hyper = hyper._replace(sampled=np.zeros((1, len(gp.u))))
        self.conditional = ConditionalGP(gp, gp.flat_coefficients, hyper)
        self.method, self.converged, self.df = method, converged, gp.df
        n, (factor, _, q2) = len(gp.y), self.conditional.factorisation(0)
        self._unit = float(hyper.sigma2[0])  # The process works at this value of sigma2.
        self._noise_unit = float(hyper.noise[0] ** 2) if gp.estimates_noise else 1.0
        self._within = gp.run_means.ss * self._unit / self._noise_unit
        self._q2 = q2 + self._within.sum()
        is_free = gp.se.any() or hyper.alpha_scale.size
        self.sigma2 = self._unit if is_free else self._q2 / gp.n_observations
        self.noise = float(hyper.noise[0] * np.sqrt(self.sigma2 / self._unit))

        misfit = n * np.log(2 * np.pi * self.sigma2) + q2 / self.sigma2
        scatter = gp.run_means.scatter_logpdf(self.noise if gp.estimates_noise else 1.0).sum()
        self.log_likelihood = float(scatter - misfit / 2 - np.log(factor.diagonal()[:n]).sum())
        precision = self._unit * self.conditional.precisions(0)
        if precision.any():  # Those coefficients are integrated out.
            scaled = factor[:n, n:][:, precision > 0] / np.sqrt(precision[precision > 0])
            self.log_likelihood -= float(np.log1p(np.linalg.svdvals(scaled) ** 2).sum() / 2)

    def coefficients(self) -> np.ndarray:
        """Beta and then gamma, by generalised least squares."""
        return self._coefficients(np.zeros((1, len(self.conditional.coefficient_prior.precision))))[
            0
        ]

    def predictive(self, new: NewRuns) -> Student:
        (mean,), (variance,) = self.conditional.moments(new)
        return Student(mean, self._scale_factor(self._q2, self.df) * variance, self.df)

    def noise_variance(self) -> np.ndarray:
        factor = self._scale_factor(self._q2, self.df) if self.conditional.gp.estimates_noise else 1
        return factor * self.conditional.noise_variance()

    @cached_property
    def left_out(self) -> tuple[Student, np.ndarray]:
        """Theta is held; beta, gamma and Q^2 are those of the other runs."""
        conditional, gp = self.conditional, self.conditional.gp
        (mean,), (variance,) = conditional.left_out()
        misfit = np.where(conditional.full_leverage, 0, (gp.y - mean) ** 2 * self._unit / variance)
        q2_of_run = misfit + self._within
        df = np.maximum(
            np.where(conditional.full_leverage, self.df, self.df - 1) - gp.run_means.df, 2
        )
        factor = self._scale_factor((self._q2 - q2_of_run).clip(conditional.data.floor), df)
        surface = conditional.variance_inflation * conditional.without_noise(variance)[0]
        return Student(mean, factor * surface, df), self._noise_unit * factor[None]

    def pick_draws(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        scale2 = self._scale_factor(self._q2, self.df) * self.df / rng.chisquare(self.df, n)
        return np.zeros(n, dtype=int), np.sqrt(scale2)

    def reduced(self, most: int) -> tuple[ConditionalGP, float]:
        return self.conditional, float(self._scale_factor(self._q2, self.df)) * self.df / (
            self.df - 2
        )

    def gamma_draws(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        z = rng.standard_normal((4000, len(self.conditional.coefficient_prior.precision)))
        z *= np.sqrt(self._unit) * self.pick_draws(len(z), rng)[1][:, None]
        return self._coefficients(z)[:, self.conditional.gp.sizes["beta"] :]

    def thinned(self, draws: int) -> "PluginGP":
        return self

    def check(self) -> bool:
        if not self.converged:
            checks.warn(
                "The optimiser stopped before it converged. Try more starts, a Matérn kernel, or "
                "sample()."
            )
            return True
        if self.method == "mle" and self._may_be_chance():
            checks.warn(
                f"The fit chose {self.conditional.gp.geometry.size} values of theta with only "
                f"{self.df} degrees of freedom, so its intervals are likely too narrow. Use "
                "sample(), or add runs."
            )
            return True
        return False

    def _may_be_chance(self) -> bool:
        """Among many inputs some fit the runs by chance, though then never closely."""
        gp = self.conditional.gp
        if len(gp.geometry.inputs) < _MANY_INPUTS or self.df >= 2 * gp.geometry.size:
            return False
        return bool(np.std(self.left_out[0].mean - gp.y) > _CLOSE * gp.y.std())

    def _coefficients(self, z: np.ndarray) -> np.ndarray:
        factor, b, _ = self.conditional.factorisation(0)
        for row in z:
            algebra.coefficients(factor, b, row)
        return self.conditional.coefficients(z)

    def _scale_factor(self, q2: np.ndarray | float, df: np.ndarray | int) -> np.ndarray:
        """The paper's ``Q^2 / df``, as a factor on the process's variances.

        Known standard errors set a scale of their own, which a lucky Q^2 must not undercut.
        """
        least = 1.0 if self.conditional.gp.se.any() else 0.0
        return np.maximum(q2 / df / self._unit, least)
