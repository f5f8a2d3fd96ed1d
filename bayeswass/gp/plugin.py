"""The paper's BLUP and t-intervals at one estimate of theta."""

from functools import cached_property

import numpy as np

from ..kriging import algebra
from ..support import checks
from .conditional import New, Process
from .latent import Problem
from .log_density import Hyperparameters, Target
from .optimisation import maximise
from .predictive import Student

_MANY_INPUTS = 15
_CLOSE = 0.1  # Of the response's sd.


def plug_in(
    problem: Problem,
    method: str,
    starts: int | None = None,
    *,
    theta: np.ndarray | None = None,
    show: bool = False,
) -> "Plugin":
    """Maximise the likelihood ("mle") or the posterior ("map"); a given theta is held fixed."""
    target = Target(problem, method)
    mode = maximise(target, starts, theta=theta, show=show)[0]
    hyper = target.hyperparameters(mode.vector[None])
    if theta is not None:
        hyper = hyper._replace(theta=theta[None])
    return Plugin(problem, hyper, method, converged=mode.converged)


class Plugin:
    """A process with one draw, and the coefficients of `Problem.flat`. See `process.Estimate`."""

    def __init__(
        self, problem: Problem, hyper: Hyperparameters, method: str, *, converged: bool = True
    ) -> None:
        hyper = hyper._replace(sampled=np.zeros((1, len(problem.u))))
        self.process = Process(problem, problem.flat, hyper)
        self.method, self.converged, self.df = method, converged, problem.df
        n, (factor, _, q2) = len(problem.y), self.process.state(0)
        self._unit = float(hyper.sigma2[0])  # The process works at this value of sigma2.
        self._level = float(hyper.noise[0] ** 2) if problem.estimated else 1.0
        self._within = problem.averages.ss * self._unit / self._level
        self._q2 = q2 + self._within.sum()
        is_free = problem.se.any() or hyper.alpha_scale.size
        self.sigma2 = self._unit if is_free else self._q2 / problem.count
        self.noise = float(hyper.noise[0] * np.sqrt(self.sigma2 / self._unit))

        misfit = n * np.log(2 * np.pi * self.sigma2) + q2 / self.sigma2
        scatter = problem.averages.scatter_logpdf(self.noise if problem.estimated else 1.0).sum()
        self.log_likelihood = float(scatter - misfit / 2 - np.log(factor.diagonal()[:n]).sum())
        precision = self._unit * self.process.precisions(0)
        if precision.any():  # Those coefficients are integrated out.
            scaled = factor[:n, n:][:, precision > 0] / np.sqrt(precision[precision > 0])
            self.log_likelihood -= float(np.log1p(np.linalg.svdvals(scaled) ** 2).sum() / 2)

    def coefficients(self) -> np.ndarray:
        """Beta and then gamma, by generalised least squares."""
        return self._coefficients(np.zeros((1, len(self.process.coefs.precision))))[0]

    def predictive(self, new: New) -> Student:
        (mean,), (variance,) = self.process.moments(new)
        return Student(mean, self._inflation(self._q2, self.df) * variance, self.df)

    def noise_variance(self) -> np.ndarray:
        factor = self._inflation(self._q2, self.df) if self.process.problem.estimated else 1
        return factor * self.process.noise_variance()

    @cached_property
    def left_out(self) -> tuple[Student, np.ndarray]:
        """Theta is held; beta, gamma and Q^2 are those of the other runs."""
        process, problem = self.process, self.process.problem
        (mean,), (variance,) = process.left_out()
        own = ~process.lone * (problem.y - mean) ** 2 * self._unit / variance + self._within
        df = np.maximum(self.df - 1 + process.lone - problem.averages.df, 2)
        inflation = self._inflation((self._q2 - own).clip(process.data.floor), df)
        surface = process.widening * (variance - process.own_noise()[0]).clip(0)
        return Student(mean, inflation * surface, df), self._level * inflation[None]

    def pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        scale2 = self._inflation(self._q2, self.df) * self.df / rng.chisquare(self.df, n)
        return np.zeros(n, dtype=int), np.sqrt(scale2)

    def reduced(self, most: int) -> tuple[Process, float]:
        return self.process, float(self._inflation(self._q2, self.df)) * self.df / (self.df - 2)

    def gamma_draws(self) -> np.ndarray:
        rng = np.random.default_rng(0)
        z = rng.standard_normal((4000, len(self.process.coefs.precision)))
        z *= np.sqrt(self._unit) * self.pick(len(z), rng)[1][:, None]
        return self._coefficients(z)[:, self.process.problem.sizes["beta"] :]

    def thinned(self, draws: int) -> "Plugin":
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
                f"The fit chose {self.process.problem.geometry.size} values of theta with only "
                f"{self.df} degrees of freedom, so its intervals are likely too narrow. Use "
                "sample(), or add runs."
            )
            return True
        return False

    def _may_be_chance(self) -> bool:
        """Among many inputs some fit the runs by chance, though then never closely."""
        problem = self.process.problem
        if len(problem.geometry.inputs) < _MANY_INPUTS or self.df >= 2 * problem.geometry.size:
            return False
        return bool(np.std(self.left_out[0].mean - problem.y) > _CLOSE * problem.y.std())

    def _coefficients(self, z: np.ndarray) -> np.ndarray:
        factor, b, _ = self.process.state(0)
        for row in z:
            algebra.coefficients(factor, b, row)
        return self.process.coefficients(z)

    def _inflation(self, q2: np.ndarray | float, df: np.ndarray | int) -> np.ndarray:
        """The paper's ``Q^2 / df``, as a factor on the process's variances.

        Known standard errors set a scale of their own, which a lucky Q^2 must not undercut.
        """
        return np.maximum(q2 / df / self._unit, float(self.process.problem.se.any()))
