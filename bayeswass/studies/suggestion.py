"""Choosing the next runs."""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import erfcx, logsumexp, ndtr

from ..inputs.runs import Runs
from ..likelihoods.missing import MissingRows
from ..models.aliases import AnyFit
from ..prediction.ensemble import Ensemble
from ..prediction.protocols import failures_of, predictor_of
from ..spaces.encodings import encoding_of
from ..spaces.finite import say_how_many_are_left
from ..spaces.space import Space, check_varies, completed, varying
from ..support import checks
from ..support.aliases import Table
from ..support.messages import listing
from ..support.progress import progress
from ..support.threads import blas_threads

Goal = Literal["minimize", "maximize", "explore"]
Candidates = dict[Hashable, np.ndarray]  # The codes of each input that varies.

_POOL = 1024
_PARENTS, _CHILDREN = 8, 32
_STEPS = (0.2, 0.1, 0.05, 0.02, 0.005)
_REFERENCE_RUNS = 256
_SAME = 1e-6  # Of the mean squared distance: anything nearer to an earlier run repeats it.
_BERTH = 0.15  # Around a run to avoid, as a share of the space's typical distance.
_MOST_RUNS = 1000


def suggest(
    fit: AnyFit,
    space: Space,
    n: int = 1,
    goal: Goal = "minimize",
    seed: checks.Seed = None,
    *,
    progressbar: bool = True,
    avoid: Table | None = None,
    output: Hashable | None = None,
) -> pd.DataFrame:
    """A table of the next ``n`` runs within a space, none of which has been made before.

    "minimize" and "maximize" use expected improvement, and "explore" the fall in predictive
    variance over the whole space, each averaged over the posterior. A batch is chosen run by run,
    as if the earlier ones had returned their predicted means.

    ``avoid`` is a table of runs that failed or are under way. Suggestions keep away from them, and
    expect nothing new to be learned there. ``output`` names one of predictors, or the level of a
    quantile if the response is a distribution. With ``missing="failed"``, each candidate's worth
    is multiplied by its chance of success.
    """
    checks.choice(goal, "goal", ("minimize", "maximize", "explore"))
    if checks.count(n, "n") > _MOST_RUNS:
        raise ValueError(f"A batch of {n:,} runs is over the limit of {_MOST_RUNS:,}.")
    if not isinstance(space, Space):
        raise TypeError(f"space must be a Space, not a {type(space).__name__}.")
    rng = np.random.default_rng(seed)
    predictor = predictor_of(fit, output)
    ensemble, failures = predictor.ensemble(), failures_of([predictor])
    acquisition, read = _Acquisition(ensemble, goal, space, rng, *failures), ensemble.geometry.read
    if extra := [name for name in varying(space) if name not in acquisition.reference.columns]:
        raise ValueError(f"The fit has no input {listing(extra)}; remove it from the space.")
    check_varies(space)
    if avoid is not None:
        acquisition.avoid(read(avoid))
    for missing in failures:
        acquisition.expect_nothing_at(ensemble.geometry.admissible(missing.failed_runs))
    batch: list[pd.DataFrame] = []
    with progress("Choosing runs", n, progressbar) as advance, blas_threads(1):
        for _ in range(n):
            candidates = _random(space, _POOL, rng)
            scores = acquisition(read(_table(space, candidates)))
            for step in _STEPS:
                best = np.argsort(-scores)[:_PARENTS]
                parents = {name: rows[best] for name, rows in candidates.items()}
                children = _mutate(space, parents, step, rng)
                scores = np.append(scores[best], acquisition(read(_table(space, children))))
                candidates = {
                    name: np.concatenate([parents[name], children[name]]) for name in children
                }
            if scores.max() == -np.inf:
                say_how_many_are_left(len(batch), n)
                break
            batch.append(_table(space, {k: v[[scores.argmax()]] for k, v in candidates.items()}))
            acquisition.believe(read(batch[-1]))
            advance()
    chosen = pd.concat(batch, ignore_index=True)
    ensemble.geometry.warn_if_far(read(chosen), far=np.zeros(0, dtype=bool))
    return chosen


def _random(space: Space, n: int, rng: np.random.Generator) -> Candidates:
    return {name: encoding_of(part).random(n, rng) for name, part in varying(space).items()}


def _mutate(space: Space, parents: Candidates, step: float, rng: np.random.Generator) -> Candidates:
    children = _random(space, _PARENTS * _CHILDREN, rng)
    for name, part in varying(space).items():
        codes = parents[name].repeat(_CHILDREN, axis=0)
        children[name] = encoding_of(part).mutate(
            codes, step * rng.exponential(size=len(codes)), children[name], rng
        )
    return children


def _table(space: Space, candidates: Candidates) -> pd.DataFrame:
    columns = {name: encoding_of(space[name]).decode(codes) for name, codes in candidates.items()}
    return completed(space, columns, len(next(iter(candidates.values()))))


def _within(space: Space, runs: Runs) -> np.ndarray:
    inside, parts = np.ones(len(runs), dtype=bool), varying(space)
    for name in runs.columns:
        inside &= (
            encoding_of(parts[name]).contains(runs[name])
            if name in parts
            else runs[name] == space[name]
        )
    return inside


class _Acquisition:
    """The log of what running each candidate is worth, given the batch so far."""

    def __init__(
        self,
        ensemble: Ensemble,
        goal: Goal,
        space: Space,
        rng: np.random.Generator,
        failures: MissingRows | None = None,
    ) -> None:
        self.failures = failures
        self.ensemble, made = ensemble, ensemble.geometry.runs
        reference = ensemble.geometry.read(space.sample(_REFERENCE_RUNS, rng))
        self.explore = goal == "explore"
        self.sign = -1 if goal == "maximize" else 1
        self.reference = reference
        self.batch, self.avoided = reference.take(slice(0)), 0
        # Runs are told apart on the scale of the space, which may be less than that of the fit.
        among = ensemble.geometry.by_input(ensemble.geometry.between(reference, reference)).mean(
            axis=(1, 2)
        )
        self.nearness = np.divide(
            1, among * np.count_nonzero(among), out=np.full(len(among), 1e100), where=among > 0
        )
        inside = _within(space, made)  # A better run outside the space is nothing to improve on.
        self.best = self._lowest(made.take(inside) if inside.any() else reference)
        # What a latent variance at each reference run is in the user's units.
        self.weights = np.ones(len(reference))
        if ensemble.link:
            means, variances = ensemble.moments(ensemble.prepare(reference))
            sd = np.sqrt(variances.mean(axis=0) + ensemble.jitter().mean())
            low, high = ensemble.mean_response(means.mean(axis=0) + np.array([-sd, sd]), reference)
            self.weights = ((high - low) / (2 * sd)) ** 2

    def believe(self, runs: Runs) -> None:
        self.batch, self.best = self.batch.join(runs), np.minimum(self.best, self._lowest(runs))

    def avoid(self, runs: Runs) -> None:
        """They lead the batch, but promise no improvement."""
        self.batch = runs.take(runs.distinct()[0])
        self.avoided = len(self.batch)

    def expect_nothing_at(self, runs: Runs) -> None:
        """Runs that failed leave the surface there unknown, but that is no reason to try again."""
        self.batch = self.batch.join(runs.take(runs.distinct()[0]))

    def _lowest(self, runs: Runs) -> np.ndarray:
        means = self.ensemble.moments(self.ensemble.prepare(runs))[0]
        return (self.sign * self._of_mean(means, runs)).min(axis=1)

    def _of_mean(self, latent: np.ndarray, runs: Runs) -> np.ndarray:
        """Improvement is measured on the transform of the mean response."""
        link = self.ensemble.link
        return link.latent_mean(latent, self.ensemble.noise_variance(runs)) if link else latent

    def _noise(self, runs: Runs) -> np.ndarray:
        ensemble = self.ensemble
        noise = ensemble.noise_variance(runs) if len(runs) else np.empty(0)
        return ensemble.jitter()[:, None] + (
            ensemble.link.latent_noise(noise) if ensemble.link else noise
        )

    def __call__(self, runs: Runs) -> np.ndarray:
        ensemble, new = self.ensemble, self.ensemble.prepare(runs)
        means, variances = ensemble.moments(new)
        sets = {"runs": runs, "batch": self.batch, "reference": self.reference}
        pairs = [("batch", "batch"), ("batch", "runs")] if len(self.batch) else []
        if self.explore:
            pairs.append(("reference", "runs"))
        if self.explore and len(self.batch):
            pairs.append(("batch", "reference"))
        squared = {(a, b): ensemble.geometry.between(sets[a], sets[b]) for a, b in pairs}
        prepared = {
            name: new if name == "runs" else ensemble.prepare(sets[name])
            for name in set(sum(pairs, ()))
        }
        gains, batch_noise = np.zeros_like(means), self._noise(self.batch)

        def update(s: int) -> None:
            v = {name: ensemble.project(s, terms) for name, terms in prepared.items()}
            c = {(a, b): ensemble.covariance(s, v[a], v[b], d2) for (a, b), d2 in squared.items()}
            if len(self.batch):
                among_batch = c["batch", "batch"] + np.diag(batch_noise[s])
                gain = np.linalg.solve(among_batch, c["batch", "runs"])
                variances[s] -= (gain * c["batch", "runs"]).sum(axis=0)
                if self.explore:
                    c["reference", "runs"] -= c["batch", "reference"].T @ gain
            if self.explore:
                gains[s] = self.weights @ c["reference", "runs"] ** 2

        if pairs:
            ensemble.for_each_draw(update, len(runs))
        variances = variances.clip(1e-200)
        if self.explore:
            scores = np.log((gains / (variances + self._noise(runs))).mean(axis=0) + 1e-300)
        else:
            lead = self.best[:, None] - self.sign * self._of_mean(means, runs)
            sd = np.sqrt(variances)
            scores = logsumexp(log_improvement(lead, sd), axis=0)
        if self.failures:
            p_fail = self.failures.chance_of_failure(runs).clip(max=1 - 1e-12)
            scores += np.log1p(-p_fail)
        earlier = [
            new[0].squared,
            *(d2 for pair, d2 in squared.items() if pair == ("batch", "runs")),
        ]
        apart = np.tensordot(1 / ensemble.geometry.mean_squared, np.concatenate(earlier, axis=1), 1)
        if self.avoided:
            gaps = ensemble.geometry.by_input(squared["batch", "runs"][:, : self.avoided])
            gaps = np.tensordot(self.nearness, gaps, 1).min(axis=0) / _BERTH**2
            scores = np.where(gaps > 1, scores + np.log1p(-np.exp(-gaps.clip(1) / 2)), -np.inf)
        return np.where(apart.min(axis=0) > _SAME, scores, -np.inf)


def log_improvement(lead: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """``log E[max(Z, 0)]`` for Z normal with mean ``lead``, also where it would underflow."""
    z = (lead / sd).clip(-1e6, 1e100)
    behind, ahead = np.minimum(z, 0), np.maximum(z, 0)
    mills = np.sqrt(np.pi / 2) * erfcx(-behind / np.sqrt(2))
    low = np.log1p(behind * mills) - (behind**2 + np.log(2 * np.pi)) / 2
    high = np.log(ahead * ndtr(ahead) + np.exp(-(ahead**2) / 2) / np.sqrt(2 * np.pi))
    return np.log(sd) + np.where(z < 0, low, high)
