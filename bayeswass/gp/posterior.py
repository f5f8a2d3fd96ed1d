"""The full posterior: sampling it, and predicting with the mixture over its draws."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import xarray as xr

from ..inference import compat, nuts
from ..inference.diagnostics import dataset, warn_if_unconverged
from ..support import checks
from .predictive import Mixture, equal_mixture, normal_logpdf
from .priors import COEFFICIENTS, DIMENSIONS
from .problem import Problem
from .process import New, Process
from .search import maximise
from .target import Hyperparameters, Target

_PARETO_LIMIT = 0.7
_MOST_REFITS = 12
_REFIT = nuts.Settings(draws=1000, chains=2, tune=150)


class Posterior:
    """The draws in ``posterior``, with the sampler's ``statistics``. See `process.Estimate`."""

    method = "nuts"

    def __init__(self, problem: Problem, posterior: xr.Dataset, statistics: xr.Dataset) -> None:
        self.posterior, self.statistics = posterior, statistics
        self.process = Process(problem, problem.prior, _hyperparameters(problem, posterior))

    def predictive(self, new: New, *, observed: bool) -> Mixture:
        means, variances = self.process.moments(new)
        if observed:
            variances += self.process.noise_variance()[:, None]
        return equal_mixture(means, variances)

    @cached_property
    def left_out(self) -> Mixture:
        """Importance weights take each run out of the posterior; where they fail, a refit does."""
        process, problem = self.process, self.process.problem
        means, variances = process.left_out()
        weights, k = compat.leave_one_out_weights(normal_logpdf(problem.y, means, variances))
        unreliable = np.flatnonzero(k > _PARETO_LIMIT)
        unreliable = unreliable[np.argsort(-k[unreliable])]
        usable = all(p.family != "other" or p.dist is not None for p in problem.priors.values())
        refits = _MOST_REFITS if usable and len(process) >= 400 else 0
        for i in unreliable[:refits]:
            rest = problem.subset(np.delete(np.arange(process.n), i))
            hyper = draw_hyperparameters(rest, _REFIT, np.random.default_rng(i))[0]
            refit = Process(problem, problem.prior, hyper).thinned(len(process))
            mean, variance = refit.left_out()
            means[: len(refit), i], variances[: len(refit), i] = mean[:, i], variance[:, i]
            weights[:, i] = (np.arange(len(process)) < len(refit)) / len(refit)
        if len(unreliable) > refits:
            checks.warn(
                "Leave-one-out may be too hopeful in row "
                f"{checks.listing(problem.geometry.runs.index[unreliable[refits:]])}, on which the "
                "posterior depends strongly. Use more draws, or compare on held-out runs."
            )
        return Mixture(means, variances, weights)

    def pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return np.resize(rng.permutation(len(self.process)), n), np.ones(n)

    def reduced(self, most: int) -> tuple[Process, float]:
        return self.process.thinned(most), 1.0

    def gamma_draws(self) -> np.ndarray:
        return self.posterior["gamma"].values.reshape(len(self.process), -1)

    def check(self) -> None:
        """The coefficients that were integrated out mix at least as well as what is checked."""
        draws = np.column_stack(self.process.hyper)
        draws = draws[:, draws.any(axis=0)].reshape(*self.statistics["diverging"].shape, -1)
        warn_if_unconverged(draws, self.statistics, "a Matérn kernel, or narrower priors")


def _hyperparameters(problem: Problem, posterior: xr.Dataset) -> Hyperparameters:
    count = posterior.sizes["chain"] * posterior.sizes["draw"]

    def stacked(name: str) -> np.ndarray:
        return np.array(posterior[name].values, dtype=float, order="C").reshape(count, -1)

    other = [name for name, prior in problem.priors.items() if prior.family == "other"]
    sampled = [
        stacked(name) if name in other else np.zeros((count, problem.sizes[name]))
        for name in COEFFICIENTS
    ]
    noise = stacked("noise").ravel() if problem.estimated else np.zeros(count)
    return Hyperparameters(stacked("theta"), stacked("sigma2").ravel(), noise, np.hstack(sampled))


def draw_hyperparameters(
    problem: Problem, settings: nuts.Settings, rng: np.random.Generator
) -> tuple[Hyperparameters, xr.Dataset]:
    """The draws, chain after chain, and the sampler's statistics."""
    target = Target(problem, "nuts")
    modes = target.recentre([mode.vector for mode in maximise(target, show=settings.progressbar)])
    vectors, statistics = nuts.run(
        target, modes, settings, rng, widest=3.0, threads=len(problem.y) > 32
    )
    return target.hyperparameters(np.concatenate(vectors)), statistics


def sample(problem: Problem, settings: nuts.Settings, seed: checks.Seed) -> dict[str, xr.Dataset]:
    """The groups of an ArviZ container."""
    rng = np.random.default_rng(seed)
    if problem.priors["theta"].family == "flat":
        raise ValueError(
            "A flat prior on theta gives an improper posterior, which cannot be sampled. Give "
            "theta a proper prior, or leave it out for the default."
        )
    hyper, statistics = draw_hyperparameters(problem, settings, rng)
    process = Process(problem, problem.prior, hyper)
    z = rng.standard_normal((len(process), len(problem.prior.precision)))
    z *= np.sqrt(hyper.sigma2)[:, None]
    log_likelihood = normal_logpdf(problem.y, *process.left_out(z))
    beta, gamma = np.hsplit(process.coefficients(z), [problem.sizes["beta"]])

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(settings.chains, settings.draws, *values.shape[1:])

    values, coords = hyper._asdict() | {"beta": beta, "gamma": gamma}, problem.coords()
    posterior = {name: (DIMENSIONS[name], by_chain(values[name])) for name in problem.priors}
    return {
        "posterior": dataset(posterior, coords),
        "sample_stats": statistics,
        "log_likelihood": dataset({"y": (["run"], by_chain(log_likelihood))}, coords),
        "observed_data": xr.Dataset({"y": ("run", problem.y.copy())}, {"run": coords["run"]}),
    }
