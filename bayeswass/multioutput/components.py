"""The principal components of several outputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..gp.replicates import means_by_run
from .responses import WEIGHTS, Outputs

LEAST_SIGNAL = 0.1  # Of what is left out, this share at least counts as error and not as noise.
_NEGLIGIBLE = 1e-7  # Of the first singular value.


class Components(NamedTuple):
    """The latent outputs are ``offset + scores @ loadings``, plus what is left out."""

    offset: np.ndarray
    loadings: np.ndarray  # (components, outputs)
    projection: np.ndarray  # (outputs, components): from the centred outputs to the scores.
    truncation_root: np.ndarray  # (any, outputs): of the covariance that the surface leaves out,
    noise_root: np.ndarray  # and of the noise's.

    def scores(self, latent: np.ndarray) -> np.ndarray:
        return (latent - self.offset) @ self.projection

    def decorrelated(self, scores: np.ndarray, errors: np.ndarray) -> Components:
        """Turned so that both the ``scores`` and their leave-one-out ``errors`` are uncorrelated.

        Only then do independent fits give each output its own variance. The best predicted leads.
        """
        n, count = scores.shape
        covariance = errors.T @ errors / n
        shrinkage = min(count / n, 1.0)  # Of the correlations, from so few runs.
        covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
        turn = eigh(covariance, np.cov(scores.T))[1]
        turn *= np.sign(turn[np.abs(turn).argmax(axis=0), range(count)])
        loadings = np.linalg.solve(turn, self.loadings)
        return self._replace(loadings=loadings, projection=self.projection @ turn)


class PCA:
    """Of the runs' means. Numbers are scaled by their sds, and quantiles so that distance is W2."""

    def __init__(self, outputs: Outputs, run_of_row: np.ndarray) -> None:
        self._latent, self._run_of_row = outputs.latent, run_of_row
        self._replicates = np.bincount(run_of_row)
        self._means, self._se = means_by_run(self._latent, run_of_row), outputs.se
        self._offset, sds = self._means.mean(axis=0), self._latent.std(axis=0)
        self.varies = sds > 1e-13 * np.abs(self._latent).max(axis=0)
        self._offset[~self.varies] = self._latent[0, ~self.varies]
        scales = sds if outputs.distributions is None else WEIGHTS**-0.5
        self._scales = np.where(self.varies, scales, 0.0)
        self._weights = np.divide(1, scales, out=np.zeros(len(scales)), where=self.varies)
        standardised = (self._means - self._offset) * self._weights
        _, singular_values, self._axes = np.linalg.svd(standardised, full_matrices=False)
        self._variances = singular_values**2 / len(self._means)
        self.rank = int(np.count_nonzero(singular_values > _NEGLIGIBLE * singular_values[0]))

    def is_whole(self, count: int) -> bool:
        """Whether so many components are as many as the outputs that vary."""
        return bool(count == self.rank == self.varies.sum())

    def variance_beyond(self, count: int) -> float:
        """Of the scores that so many components leave out."""
        return float(self._variances[count:].sum())

    def first(self, count: int) -> Components:
        """If nothing is to be left out, the outputs themselves serve."""
        if self.is_whole(count):
            return self._along(np.eye(len(self.varies))[self.varies])
        return self.principal(count)

    def principal(self, count: int) -> Components:
        return self._along(self._axes[:count])

    def _along(self, axes: np.ndarray) -> Components:
        is_whole = self.is_whole(len(axes))
        loadings, projection = axes * self._scales, (axes * self._weights).T

        def residuals(table: np.ndarray) -> np.ndarray:
            if is_whole:
                return np.zeros(table.shape)
            return np.where(self.varies, table - (table @ projection) @ loadings, 0)

        centred, n = self._means - self._offset, len(self._means)
        leverage = 1 / n + (np.linalg.qr(centred @ projection)[0] ** 2).sum(axis=1, keepdims=True)
        between = residuals(centred) / (1 - leverage).clip(0.2) / np.sqrt(n)  # As for a new run.
        within = residuals(self._latent - self._means[self._run_of_row])
        noise_root = _root(within / np.sqrt(max(len(self._run_of_row) - n, 1)))
        noise = (noise_root**2).sum(axis=0)
        if self._se is not None:  # What the projection leaves of independent errors.
            stated = (self._se**2).mean(axis=0)
            kept = loadings * ((projection.T * stated) @ projection @ loadings)
            noise = stated * (1 - 2 * (projection.T * loadings).sum(axis=0)) + kept.sum(axis=0)
        noise = noise * np.mean(1 / self._replicates)
        total = (between**2).sum(axis=0)
        signal_share = np.divide(total - noise, total, out=np.zeros(len(total)), where=total > 0)
        truncation_root = _root(between * np.sqrt(signal_share.clip(LEAST_SIGNAL)))
        return Components(self._offset, loadings, projection, truncation_root, noise_root)


def _root(rows: np.ndarray) -> np.ndarray:
    """With the same cross-product, in no more rows than columns."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.any() else np.zeros_like(rows[:1])
