"""A fit's processes, given also a batch of runs that are believed to return their means.

That is the kriging believer of Ginsbourger, Le Riche and Carraro (2010). A run gives every output,
so each of the fit's independent terms learns from it by itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..inputs.geometry import Embedded
from ..inputs.runs import Runs
from ..prediction.joint_ensemble import JointEnsemble


class _TermAt(NamedTuple):
    """One term at m runs, for each of its S draws, before the batch."""

    embedded: Embedded
    means: np.ndarray  # (S, m)
    variances: np.ndarray  # (S, m)
    projections: np.ndarray  # (S, any, m)
    inflation: np.ndarray  # (m,): the local factor on the variance.
    noise: np.ndarray  # (S, m): of one more run.
    with_reference: np.ndarray | None  # (S, reference runs, m): covariances.


class Points(NamedTuple):
    """The work on some runs that does not change as the batch grows."""

    runs: Runs
    terms: list[_TermAt]
    to_training: np.ndarray  # The squared distances of the first term's features.


class Believer:
    """With a ``reference``, it can also say how far each run would lower the variance there."""

    def __init__(self, joint: JointEnsemble, reference: Runs | None = None) -> None:
        self.joint, self._reference = joint, None
        self._links = [joint.ensembles[np.abs(row).argmax()].link for row in joint.loadings]
        self.batch = joint.ensembles[0].geometry.runs.take(slice(0))
        self._batch: Points | None = None
        self._whiteners: list[np.ndarray] = []
        if reference is not None:
            self._reference = self.at(reference)

    def at(self, runs: Runs) -> Points:
        terms: dict[int, _TermAt] = {}
        prepared = self.joint.prepare(runs)
        for block in self.joint.blocks():
            geometry = self.joint.terms[block[0]].conditional.gp.geometry
            embedded = geometry.embed(runs)
            if self._reference:
                to_reference = geometry.squared(self._reference.terms[block[0]].embedded, embedded)
            for k in block:
                term, new, link = self.joint.terms[k], prepared[k], self._links[k]
                by_draw = [term.at(s, new) for s in range(len(term.conditional))]
                means, variances, projections = map(np.array, zip(*by_draw))
                noise = term.noise_variance(runs)
                noise = term.jitter[:, None] + (link.latent_noise(noise) if link else noise)
                local = np.ones(len(runs)) if new.local_inflation is None else new.local_inflation
                terms[k] = _TermAt(embedded, means, variances, projections, local**2, noise, None)
                if self._reference:
                    covariances = self._between(k, self._reference.terms[k], terms[k], to_reference)
                    terms[k] = terms[k]._replace(with_reference=covariances)
        return Points(runs, [terms[k] for k in sorted(terms)], prepared[0].squared)

    def add(self, runs: Runs) -> None:
        if not len(runs):
            return
        self.batch = self.batch.join(runs)
        self._batch, self._whiteners = self.at(self.batch), []
        for term, among in zip(self._batch.terms, self._with_batch(self._batch)):
            sizes, axes = np.linalg.eigh(among + term.noise[:, None] * np.eye(len(self.batch)))
            sizes = np.maximum(sizes, term.noise.min(axis=1, keepdims=True))
            self._whiteners.append(axes.mT / np.sqrt(sizes)[..., None])

    def moments(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The latent outputs' means and variances: each of the shape (outputs, S, m)."""
        variances = [
            term.inflation * (term.variances - (explained**2).sum(axis=1)).clip(0)
            for term, explained in zip(points.terms, self._explained(points))
        ]
        loadings, offsets = self.joint.loadings.T, self.joint.offsets[:, None, None]
        means = offsets + np.tensordot(loadings, [term.means for term in points.terms], 1)
        return means, np.tensordot(loadings**2, variances, 1).clip(1e-200)

    def fall_in_variance(self, points: Points, weights: np.ndarray) -> np.ndarray:
        """Over the reference runs, if each of these were run. ``weights`` is (outputs, those)."""
        assert self._reference is not None
        total = np.zeros(len(points.runs))
        by_term = self.joint.loadings**2 @ weights
        for k, (term, explained) in enumerate(zip(points.terms, self._explained(points))):
            covariances = term.with_reference
            assert covariances is not None
            if self._batch:
                with_batch = np.asarray(self._batch.terms[k].with_reference)
                covariances = covariances - (with_batch @ self._whiteners[k].mT) @ explained
            variances = (term.variances - (explained**2).sum(axis=1)).clip(0) + term.noise
            gains = (by_term[k] * self._reference.terms[k].inflation) @ covariances**2
            total += (gains / variances).mean(axis=0)
        return total

    def to_batch(self, points: Points) -> np.ndarray:
        """The squared distances (features, batch, m) of the first term."""
        if self._batch is None:
            return points.to_training[:, :0]
        geometry = self.joint.terms[0].conditional.gp.geometry
        return geometry.squared(self._batch.terms[0].embedded, points.terms[0].embedded)

    def _explained(self, points: Points) -> list[np.ndarray]:
        """For each term (S, batch, m): its cross-product is the fall in the covariance."""
        if self._batch is None:
            return [term.projections[:, :0] for term in points.terms]
        return [w @ c for w, c in zip(self._whiteners, self._with_batch(points))]

    def _with_batch(self, points: Points) -> list[np.ndarray]:
        assert self._batch is not None
        batch = self._batch.terms
        covariances: dict[int, np.ndarray] = {}
        for block in self.joint.blocks():
            geometry = self.joint.terms[block[0]].conditional.gp.geometry
            squared = geometry.squared(batch[block[0]].embedded, points.terms[block[0]].embedded)
            covariances |= {k: self._between(k, batch[k], points.terms[k], squared) for k in block}
        return [covariances[k] for k in sorted(covariances)]

    def _between(self, k: int, a: _TermAt, b: _TermAt, squared: np.ndarray) -> np.ndarray:
        term, pairs = self.joint.terms[k], enumerate(zip(a.projections, b.projections))
        return np.array(
            [term.covariance(s, first, second, squared) for s, (first, second) in pairs]
        )
