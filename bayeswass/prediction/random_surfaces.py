"""Random values of a fit at very many runs, with the variances of ``predict``.

Exact joint draws cost the cube of the runs. Here each run has its own mean and variance, and only
the correlations between runs are approximated, by those of their projections on a few anchor runs.
Those are higher than the true ones, so an average over the runs errs toward more uncertainty.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np

from ..gp.conditional import NewRuns
from ..inputs.runs import Runs
from .joint_ensemble import JointEnsemble

_ANCHORS = 128
_DRAWS_FOR_MEAN = 8


class RandomSurfaces:
    """Arrays end in the axes (runs, terms) or (runs, outputs)."""

    def __init__(self, joint: JointEnsemble) -> None:
        self.joint, self.draws = joint, len(joint.ensembles[0])
        roots = [(root, noise_root) for *_, root, noise_root in joint.truncations()]
        empty = np.empty((0, len(joint.ensembles)))
        self.error_root = np.vstack([empty, *(root for root, _ in roots)])
        self._noise_root = np.vstack([empty, *(root for _, root in roots)])

    def mean(self, runs: Runs) -> np.ndarray:
        """The mean response at the mean of the latent surface."""
        means = [
            term.conditional.thinned(_DRAWS_FOR_MEAN).moments(new)[0].mean(axis=0)
            for term, new in zip(self.joint.terms, self.joint.prepare(runs))
        ]
        latent = self.joint.offsets + np.transpose(means) @ self.joint.loadings
        return self._responses(latent, self._noises(runs), None)

    def independent(
        self, s: int, runs: Runs, rng: np.random.Generator, *, observed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean responses on a new surface for each run; and if ``observed``, single runs."""
        means, sds, _ = self.marginals(s, self.joint.prepare(runs))
        errors = rng.standard_normal((len(runs), len(self.error_root))) @ self.error_root
        latent = self.joint.offsets + rng.normal(means, sds) @ self.joint.loadings + errors
        noises = self._noises(runs)
        surface = self._responses(latent, noises, None)
        return surface, self._responses(latent, noises, rng) if observed else surface

    def worlds(self, count: int, runs: Runs, rng: np.random.Generator) -> Worlds:
        """About so many whole surfaces, which are to be evaluated at runs like these."""
        return Worlds(self, -(-count // self.draws), runs.take(slice(_ANCHORS)), rng)

    def marginals(
        self, s: int, prepared: list[NewRuns]
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The terms' means and sds under one draw of the hyperparameters, and their projections."""
        means, sds, projections = [], [], []
        for term, new in zip(self.joint.terms, prepared):
            mean, variance, projection = term.at(s, new)
            if new.local_inflation is not None:
                variance *= new.local_inflation**2
            means.append(mean)
            sds.append(np.sqrt(variance + (new.extrapolation_sds**2).sum(axis=0)))
            projections.append(projection)
        return np.transpose(means), np.transpose(sds), projections

    def respond(
        self, latent: np.ndarray, runs: Runs, rng: np.random.Generator | None
    ) -> np.ndarray:
        """The mean responses, or with a generator single runs."""
        return self._responses(latent, self._noises(runs), rng)

    def _noises(self, runs: Runs) -> np.ndarray:
        return np.transpose([term.noise_variance(runs) for term in self.joint.terms])

    def _responses(
        self, latent: np.ndarray, noises: np.ndarray, rng: np.random.Generator | None
    ) -> np.ndarray:
        loadings, responses, lead = self.joint.loadings, latent.copy(), latent.shape[:-1]
        variances = noises @ loadings**2 + (self._noise_root**2).sum(axis=0)
        if rng:
            # A family keeps its noise in its link, and has none on the latent scale.
            sds = np.sqrt(noises + 1e-300)
            errors = (sds * rng.standard_normal((*lead, len(loadings)))) @ loadings
            errors += rng.standard_normal((*lead, len(self._noise_root))) @ self._noise_root
            responses += errors
        for j, ensemble in enumerate(self.joint.ensembles):
            f, variance = latent[..., j], np.broadcast_to(variances[:, j], lead)
            if ensemble.link and rng:
                scores = errors[..., j] / np.sqrt(variance + 1e-300)
                responses[..., j] = ensemble.link.observe(f, variance, scores, rng)
            elif ensemble.link:
                responses[..., j] = ensemble.link.mean_response(f, variance)
        return responses


class Worlds:
    """``each`` surfaces for each draw of the hyperparameters."""

    def __init__(
        self, surfaces: RandomSurfaces, each: int, anchors: Runs, rng: np.random.Generator
    ) -> None:
        self._surfaces, self._each, self._anchors, self._rng = surfaces, each, anchors, rng
        self.count, joint = each * surfaces.draws, surfaces.joint
        self._errors = (
            rng.standard_normal((self.count, len(surfaces.error_root))) @ surfaces.error_root
        )
        prepared, among = joint.prepare(anchors), joint.between(anchors, anchors)
        self._bases = []  # By draw and term: the anchors' projection, their whitener, and normals.
        for s in range(surfaces.draws):
            by_term = []
            for term, v, squared in zip(joint.terms, surfaces.marginals(s, prepared)[2], among):
                sizes, axes = np.linalg.eigh(term.covariance(s, v, v, squared))
                kept = sizes >= min(max(1e-8 * sizes[-1], 10 * term.jitter[s]), sizes[-1])
                whitener = axes[:, kept].T / np.sqrt(np.abs(sizes[kept, None]) + 1e-300)
                by_term.append((v, whitener, rng.standard_normal((each, len(whitener)))))
            self._bases.append(by_term)

    def responses(
        self, runs: Runs, truths: tuple[Runs, Collection[Hashable]] | None, *, observed: bool
    ) -> np.ndarray:
        """Shape (worlds, runs, outputs). ``truths`` has each world's own values of some inputs."""
        joint, m, results = self._surfaces.joint, len(runs), []
        some = runs
        for s, bases in enumerate(self._bases):
            worlds = np.arange(s * self._each, (s + 1) * self._each)
            if truths:
                settled = truths[0].take(worlds.repeat(m))
                some = runs.take(np.tile(np.arange(m), self._each)).mixed(settled, truths[1])
            if truths or not s:
                prepared, to_anchors = joint.prepare(some), joint.between(self._anchors, some)
            means, sds, projections = self._surfaces.marginals(s, prepared)
            scores = []
            for term, (v, whitener, normals), projection, squared in zip(
                joint.terms, bases, projections, to_anchors
            ):
                directions = whitener @ term.covariance(s, v, projection, squared)
                directions[-1] += 1e-150
                directions /= np.linalg.norm(directions, axis=0)
                if truths:
                    scores.append((normals.repeat(m, axis=0).T * directions).sum(axis=0)[None])
                else:
                    scores.append(normals @ directions)
            latent = joint.offsets + (means + sds * np.stack(scores, axis=2)) @ joint.loadings
            errors = self._errors[worlds]
            latent += errors.repeat(m, axis=0) if truths else errors[:, None]
            responses = self._surfaces.respond(latent, some, self._rng if observed else None)
            results.append(responses.reshape(self._each, m, -1))
        return np.concatenate(results)
