"""The full posterior: sampling it, and predicting with the mixture over its draws."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..inference import compat, sampling
from ..inference.diagnostics import dataset, faults, warn_if_unconverged
from ..support import checks
from ..support.messages import listing
from ..support.progress import tracked
from .coefficients import standardised
from .conditional import BUDGET, New, Process
from .latent import Problem
from .log_density import Hyperparameters, Target
from .optimisation import maximise
from .predictive import Mixture, equal_mixture, normal_logpdf
from .priors import COEFFICIENTS, DIMENSIONS, SHRINKAGE

_PARETO_LIMIT = 0.7
_COSTLY_RUNS = 200  # From here, each gradient costs enough to be worth sparing.
_LEAST_DRAWS, _MOST_DRAWS = 100, 2000  # That predict. More would not move a limit noticeably.
_MOST_REFITS = 12
LeftOut = tuple[np.ndarray, np.ndarray]
_REFITS = (  # The second serves if the first does not converge.
    sampling.Settings(draws=1000, chains=2, tune=300),
    sampling.Settings(draws=2000, chains=4, tune=400, target_accept=0.95),
)
# These are free in the PyMC model, but say nothing of their own.
AUXILIARY = ["log_theta", "log_sigma2", "log_alpha_scale", "log_alpha_decay", "beta_z", "gamma_z"]


class Posterior:
    """The draws in ``posterior``, with the sampler's ``statistics``. See `process.Estimate`.

    ``full`` has them all. ``process``, which predicts, has as many as fit into the memory budget.
    """

    method = "nuts"

    def __init__(
        self,
        problem: Problem,
        posterior: xr.Dataset,
        statistics: xr.Dataset | None,
        unweighted: LeftOut | None = None,
    ) -> None:
        if missing := [name for name in problem.priors if name not in posterior]:
            raise ValueError(f"These draws are not of this model: they lack {listing(missing)}.")
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        if statistics is None or "diverging" not in statistics:
            statistics = dataset({"diverging": ((), np.zeros(shape, dtype=bool))}, {})
            statistics.attrs["sampler"] = "an unknown sampler"
        self.posterior, self.statistics = _completed(problem, posterior), statistics
        self.process = self.full = Process(
            problem, problem.prior, _hyperparameters(problem, posterior)
        )
        if problem.options.format_version > 1:
            room = BUDGET // (8 * len(self.full.signs) ** 2)
            self.process = self.full.thinned(int(np.clip(room, _LEAST_DRAWS, _MOST_DRAWS)))
        self._unweighted = unweighted

    def unweighted(self) -> LeftOut:
        """`Process.left_out` at every draw, which sampling may have left behind."""
        if self._unweighted is None:
            return self.full.left_out(label="Leaving runs out")
        return self._unweighted[0].copy(), self._unweighted[1].copy()

    def predictive(self, new: New) -> Mixture:
        return equal_mixture(*self.process.moments(new))

    def noise_variance(self) -> np.ndarray:
        return self.process.noise_variance()

    @cached_property
    def left_out(self) -> tuple[Mixture, np.ndarray]:
        """Importance weights take each run out of the posterior; where they fail, a refit does."""
        process, problem = self.full, self.full.problem
        means, variances = self.unweighted()
        weights, k = compat.leave_one_out_weights(_pointwise(process, means, variances))
        variances -= process.own_noise()
        levels = np.repeat(_noise_levels(process) ** 2, process.n, axis=1)
        unreliable = np.flatnonzero(k > _PARETO_LIMIT)
        unreliable = unreliable[np.argsort(-k[unreliable])]
        usable = all(p.family != "other" or p.dist is not None for p in problem.priors.values())
        refits = _MOST_REFITS if usable and len(process) >= 400 else 0
        doubtful = [*unreliable[refits:]]
        for i in tracked("Refitting without influential runs", unreliable[:refits]):
            hyper, converged = _refit(problem, without=i)
            if not converged:
                doubtful.append(i)
            refit = Process(problem, problem.prior, hyper).thinned(len(process))
            mean, variance = refit.left_out()
            means[: len(refit), i] = mean[:, i]
            variances[: len(refit), i] = (variance - refit.own_noise())[:, i]
            levels[: len(refit), i] = _noise_levels(refit)[:, 0] ** 2
            weights[:, i] = (np.arange(len(process)) < len(refit)) / len(refit)
        if doubtful:
            checks.warn(
                "Leave-one-out may be too hopeful in row "
                f"{listing(problem.geometry.runs.index[doubtful])}, on which the "
                "posterior depends strongly. Use more draws, or compare on held-out runs."
            )
        return Mixture(means, process.widening * variances.clip(0), weights), levels

    def pick(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return np.resize(rng.permutation(len(self.process)), n), np.ones(n)

    def reduced(self, most: int) -> tuple[Process, float]:
        return self.process.thinned(most), 1.0

    def gamma_draws(self) -> np.ndarray:
        return self.posterior["gamma"].values.reshape(len(self.full), -1)

    def thinned(self, draws: int) -> Posterior:
        if len(self.full) <= draws:
            return self
        kept = self.evenly(draws)
        return Posterior(
            self.process.problem, self.posterior.isel(kept), self.statistics.isel(kept)
        )

    def evenly(self, draws: int) -> dict[str, np.ndarray]:
        """The places of at most so many draws, from as many chains as share them equally."""
        chains, length = self.statistics["diverging"].shape
        used = max(k for k in range(1, chains + 1) if draws % k == 0)
        used = used if draws // used <= length else chains
        each = min(draws // used, length)
        return {"chain": np.arange(used), "draw": np.arange(each) * length // each}

    def check(self) -> bool:
        draws = _checked_draws(self.full.hyper, self.statistics)
        return warn_if_unconverged(draws, self.statistics, "a Matérn kernel, or narrower priors")

    def by_run(self, values: np.ndarray) -> xr.Dataset:
        """A group that holds these values (draws, runs) as y."""
        shaped = values.reshape(*self.statistics["diverging"].shape, -1)
        return dataset({"y": (["run"], shaped)}, self.process.problem.coords())


def _noise_levels(process: Process) -> np.ndarray:
    """A column with each draw's factor on the rows' standard deviations."""
    return (process.hyper.noise if process.problem.estimated else np.ones(len(process)))[:, None]


def _pointwise(process: Process, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The log density (draws, runs) of all of a run's rows, given the other runs."""
    scatter = process.problem.averages.scatter_logpdf(_noise_levels(process))
    return normal_logpdf(process.problem.y, means, variances) + scatter


def _checked_draws(hyper: Hyperparameters, statistics: xr.Dataset) -> np.ndarray:
    """The coefficients that were integrated out mix at least as well as these."""
    draws = np.column_stack(hyper)
    return draws[:, draws.any(axis=0)].reshape(*statistics["diverging"].shape, -1)


def _refit(problem: Problem, without: int) -> tuple[Hyperparameters, bool]:
    """The draws given all runs but one, and whether they pass the checks of a fit."""
    rest = problem.subset(np.delete(np.arange(len(problem.y)), without))
    for settings in _REFITS:
        hyper, statistics = draw_hyperparameters(rest, settings, np.random.default_rng(without))
        if not faults(_checked_draws(hyper, statistics), statistics):
            return hyper, True
    return hyper, False


def _completed(problem: Problem, posterior: xr.Dataset, z: np.ndarray | None = None) -> xr.Dataset:
    """With any free variables of the PyMC model that it lacks. By default z is solved for."""
    coefs, shape = problem.prior, (posterior.sizes["chain"], posterior.sizes["draw"])
    logs = [name for name, prior in problem.priors.items() if prior.family == "log"]
    added = {f"log_{name}": np.log(posterior[name]) for name in logs}
    for name, at in standardised(coefs, problem.priors).items():
        if f"{name}_z" not in posterior and coefs.root[:, at].size:
            z = _solve_for_z(problem, posterior) if z is None else z
            dims = "chain", "draw", f"{name}_z_dim_0"
            values = z[:, at].reshape(*shape, -1)
            added[f"{name}_z"] = xr.DataArray(values, {dims[2]: range(values.shape[2])}, dims)
    return posterior.assign({name: own for name, own in added.items() if name not in posterior})


def _solve_for_z(problem: Problem, posterior: xr.Dataset) -> np.ndarray:
    values = np.dstack([posterior[name].values for name in COEFFICIENTS if name in posterior])
    root, offsets = problem.prior.root, np.concatenate(values) - problem.prior.centre
    sizes = np.abs(root).max(axis=1, keepdims=True).clip(1e-300)
    return np.linalg.lstsq(root / sizes, offsets.T / sizes, rcond=1e-15)[0].T


def _hyperparameters(problem: Problem, posterior: xr.Dataset) -> Hyperparameters:
    count = posterior.sizes["chain"] * posterior.sizes["draw"]

    def stacked(name: str) -> np.ndarray:
        return np.array(posterior[name].values, dtype=float, order="C").reshape(count, -1)

    other = [name for name, prior in problem.priors.items() if prior.family == "other"]
    sampled = [
        stacked(name) if name in other else np.zeros((count, problem.sizes[name]))
        for name in COEFFICIENTS
    ]
    scale, decay = (
        stacked(name) if name in problem.priors else np.zeros((count, 0)) for name in SHRINKAGE
    )
    noise = stacked("noise").ravel() if problem.estimated else np.zeros(count)
    return Hyperparameters(
        stacked("theta"), stacked("sigma2").ravel(), noise, scale, decay, np.hstack(sampled)
    )


def draw_hyperparameters(
    problem: Problem, settings: sampling.Settings, rng: np.random.Generator
) -> tuple[Hyperparameters, xr.Dataset]:
    """The draws, chain after chain, and the sampler's statistics."""
    target = Target(problem, "nuts")
    modes = target.recentre([mode.vector for mode in maximise(target, show=settings.progressbar)])
    if len(problem.y) <= _COSTLY_RUNS:
        settings = replace(settings, sampler="nuts")
    vectors, statistics = sampling.sample(
        target, modes, settings, rng, widest=3.0, threads=len(problem.y) > 64
    )
    return target.hyperparameters(np.concatenate(vectors)), statistics


def sample(
    problem: Problem, settings: sampling.Settings, seed: checks.Seed
) -> tuple[dict[str, xr.Dataset], LeftOut]:
    """The groups of an ArviZ container, and `Posterior.unweighted`."""
    rng = np.random.default_rng(seed)
    for name in ("theta", *SHRINKAGE):
        if name in problem.priors and problem.priors[name].family == "flat":
            raise ValueError(
                f"A flat prior on {name} gives an improper posterior, which cannot be sampled. "
                f"Give {name} a proper prior, or leave it out for the default."
            )
    hyper, statistics = draw_hyperparameters(problem, settings, rng)
    process = Process(problem, problem.prior, hyper)
    z = rng.standard_normal((len(process), len(problem.prior.precision)))
    z *= np.sqrt(hyper.sigma2)[:, None]
    left_out = process.left_out(z, "Leaving runs out" if settings.progressbar else None)
    log_likelihood = _pointwise(process, *left_out)
    beta, gamma = np.hsplit(process.coefficients(z), [problem.sizes["beta"]])
    if hyper.alpha_scale.size:  # The PyMC model has them standardised.
        z = z * np.sqrt(
            [process.precisions(s) + (process.coefs.precision == 0) for s in range(len(z))]
        )

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(settings.chains, settings.draws, *values.shape[1:])

    values, coords = hyper._asdict() | {"beta": beta, "gamma": gamma}, problem.coords()
    posterior = {name: (DIMENSIONS[name], by_chain(values[name])) for name in problem.priors}
    return {
        "posterior": _completed(problem, dataset(posterior, coords), z),
        "sample_stats": statistics,
        "log_likelihood": dataset({"y": (["run"], by_chain(log_likelihood))}, coords),
        "observed_data": xr.Dataset({"y": ("run", problem.y.copy())}, {"run": coords["run"]}),
    }, left_out
