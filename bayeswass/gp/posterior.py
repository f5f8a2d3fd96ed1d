"""The full posterior: sampling it, and predicting with the mixture over its draws."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _checks
from . import compat, nuts
from .fit import Fit
from .optimise import maximise
from .predictive import Mixture, equal_mixture, normal_logpdf
from .priors import COEFFICIENTS, DIMENSIONS
from .problem import Problem
from .process import New, Process
from .target import Hyperparameters, Target

if TYPE_CHECKING:
    from .model import WassersteinGP

_PARETO_LIMIT = 0.7
_MOST_REFITS = 12
_REFIT = nuts.Settings(draws=1000, chains=2, tune=150, target_accept=0.8, progressbar=False)


class PosteriorFit(Fit):
    """What `WassersteinGP.sample` returns.

    Attributes
    ----------
    idata
        ArviZ's container, with the groups ``posterior``, ``sample_stats``, ``observed_data`` and
        ``log_likelihood``. The last is that of each y given the others, as ``az.loo`` needs.
    jitter : float
        What was added to the diagonal of the correlation matrix.
    """

    def __init__(self, model: WassersteinGP, idata: Any) -> None:
        problem, posterior = model._problem, compat.group(idata, "posterior")
        count = posterior.sizes["chain"] * posterior.sizes["draw"]

        def stacked(name: str, wanted: bool = True) -> np.ndarray:
            if name not in problem.priors or not wanted:
                return np.zeros((count, 1 if name == "noise" else problem.sizes[name]))
            return np.array(posterior[name].values, dtype=float, order="C").reshape(count, -1)

        other = [name for name, prior in problem.priors.items() if prior.family == "other"]
        sampled = np.hstack([stacked(name, name in other) for name in COEFFICIENTS])
        scales = stacked("sigma2").ravel(), stacked("noise").ravel()
        hyper = Hyperparameters(stacked("theta"), *scales, sampled)
        super().__init__(model, Process(problem, problem.prior, hyper), "nuts")
        self.idata = idata

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd, equal-tailed interval, median, bulk ESS and R-hat."""
        return nuts.summarise(compat.group(self.idata, "posterior"), level)

    def _predictive(self, new: New, observed: bool) -> Mixture:
        means, variances = self._process.moments(new)
        if observed:
            variances += self._process.noise_variance()[:, None]
        return equal_mixture(means, variances)

    @cached_property
    def _left_out(self) -> Mixture:
        """Importance weights take each run out of the posterior; where they fail, a refit does."""
        process, problem = self._process, self._process.problem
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
            _checks.warn(
                "Leave-one-out may be too hopeful in row "
                f"{_checks.listing(problem.runs.index[unreliable[refits:]])}, on which the "
                "posterior depends strongly. Use more draws, or compare on held-out runs."
            )
        return Mixture(means, variances, weights)

    def _pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return np.resize(rng.permutation(len(self._process)), n), np.ones(n)

    def _reduced(self, most: int = 32) -> tuple[Process, float]:
        return self._process.thinned(most), 1.0

    def _gamma_draws(self) -> np.ndarray:
        return compat.group(self.idata, "posterior")["gamma"].values.reshape(len(self._process), -1)

    def _warn_if_unconverged(self) -> None:
        """The coefficients that were integrated out mix at least as well as what is checked."""
        statistics, draws = (
            compat.group(self.idata, "sample_stats"),
            np.column_stack(self._process.hyper),
        )
        draws = draws[:, draws.any(axis=0)].reshape(*statistics["diverging"].shape, -1)
        nuts.warn_if_unconverged(draws, statistics, "a Matérn kernel, or narrower priors")

    def _headline(self) -> str:
        diverging = compat.group(self.idata, "sample_stats")["diverging"]
        return (
            "Posterior: {} chains of {} draws, ".format(*diverging.shape)
            + f"{int(diverging.sum())} divergent, jitter {self.jitter:.2g}"
        )


def draw_hyperparameters(
    problem: Problem, settings: nuts.Settings, rng: np.random.Generator
) -> tuple[Hyperparameters, xr.Dataset]:
    """The draws, chain after chain, and the sampler's statistics."""
    target = Target(problem, "nuts")
    modes = target.recentre(
        [mode.vector for mode in maximise(target, None, show=settings.progressbar)]
    )
    vectors, statistics = nuts.run(target, modes, 3.0, settings, rng, threads=len(problem.y) > 32)
    return target.hyperparameters(np.concatenate(vectors)), statistics


def sample(model: WassersteinGP, settings: nuts.Settings, seed: _checks.Seed) -> PosteriorFit:
    problem, rng = model._problem, np.random.default_rng(seed)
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

    values, coords = hyper._asdict() | {"beta": beta, "gamma": gamma}, model._coords()
    posterior = {name: (DIMENSIONS[name], by_chain(values[name])) for name in problem.priors}
    groups = {
        "posterior": nuts.dataset(posterior, coords),
        "sample_stats": statistics,
        "log_likelihood": nuts.dataset({"y": (["run"], by_chain(log_likelihood))}, coords),
        "observed_data": xr.Dataset({"y": ("run", problem.y.copy())}, {"run": coords["run"]}),
    }
    fit = PosteriorFit(model, compat.inference_data(groups))
    fit._warn_if_unconverged()
    return fit
