"""Several outputs as weighted sums of independent components."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import isotonic_regression

from ..distributions.distribution import Distribution, Distributions, from_polyline
from ..transforms.response import Link

LEVELS = (1 - np.cos(np.linspace(0, np.pi, 129))) / 2
WEIGHTS = np.gradient(LEVELS) / np.gradient(LEVELS).sum()
_READ_AT = LEVELS.clip(LEVELS[1] / 3, 1 - LEVELS[1] / 3)  # The very ends say little.
_NEGLIGIBLE = 1e-7  # Of the first singular value.


@dataclass(frozen=True, eq=False)
class Outputs:
    """The responses as a table of numbers. A distribution is its quantiles at `LEVELS`."""

    names: list[Hashable]
    y: np.ndarray  # (rows, outputs)
    links: list[Link | None]
    distributions: np.ndarray | None = None
    label: str = "y"  # That of the distributions.

    @property
    def latent(self) -> np.ndarray:
        return np.column_stack([link(y) if link else y for link, y in zip(self.links, self.y.T)])

    def as_distribution(self, quantiles: np.ndarray) -> Distribution:
        """The nearest in W2, and positive if every response was."""
        lowest = self.y[:, 0].min()
        rising = isotonic_regression(quantiles, weights=WEIGHTS).x
        return from_polyline(LEVELS, rising.clip(1e-3 * lowest if lowest >= 0 else None))

    def between_levels(self) -> np.ndarray:
        """For each output, the variance of what straight lines to its neighbours miss."""
        if self.distributions is None or any(self.links):
            return np.zeros(len(self.names))
        middles = np.array([mu.ppf((LEVELS[1:] + LEVELS[:-1]) / 2) for mu in self.distributions])
        missed = ((middles - (self.y[:, 1:] + self.y[:, :-1]) / 2) ** 2).mean(axis=0)
        return np.maximum(np.append(missed, 0), np.append(0, missed))


def quantile_table(mus: Distributions) -> np.ndarray:
    return np.reshape([mu.ppf(_READ_AT) for mu in mus], (-1, len(LEVELS)))


class Components(NamedTuple):
    """The latent outputs are ``offset + scores @ loadings``, plus what is left out."""

    offset: np.ndarray
    loadings: np.ndarray  # (components, outputs)
    readings: np.ndarray  # (outputs, components): the scores are ``(latent - offset) @ readings``.
    rest: np.ndarray  # (any, outputs): a root of the covariance that the surface leaves out,
    scatter: np.ndarray  # and of the noise's.

    def scores(self, latent: np.ndarray) -> np.ndarray:
        return (latent - self.offset) @ self.readings


class Principal:
    """The principal components of the runs' means.

    Numbers are scaled by their standard deviations, and quantiles so that distance is W2.
    """

    def __init__(self, outputs: Outputs, source: np.ndarray) -> None:
        self._latent, self._source, self._counts = outputs.latent, source, np.bincount(source)
        self._means = np.zeros((len(self._counts), self._latent.shape[1]))
        np.add.at(self._means, source, self._latent / self._counts[source, None])
        self._offset, sds = self._means.mean(axis=0), self._latent.std(axis=0)
        self.varies = sds > 1e-13 * np.abs(self._latent).max(axis=0)
        self._offset[~self.varies] = self._latent[0, ~self.varies]
        scales = sds if outputs.distributions is None else WEIGHTS**-0.5
        self._scales = np.where(self.varies, scales, 0.0)
        self._weights = np.divide(1, scales, out=0 * scales, where=self.varies)
        standard = (self._means - self._offset) * self._weights
        _, sizes, self._axes = np.linalg.svd(standard, full_matrices=False)
        self.rank = int(np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0]))

    def first(self, count: int) -> Components:
        """If nothing is to be left out, the outputs themselves serve."""
        whole = count == self.rank == self.varies.sum()
        axes = np.eye(len(self.varies))[self.varies] if whole else self._axes[:count]
        loadings, readings = axes * self._scales, (axes * self._weights).T

        def left(table: np.ndarray) -> np.ndarray:
            return (table - (table @ readings) @ loadings) * (self.varies & (not whole))

        centred, n = self._means - self._offset, len(self._means)
        leverage = 1 / n + (np.linalg.qr(centred @ readings)[0] ** 2).sum(axis=1, keepdims=True)
        rest = left(centred) / (1 - leverage).clip(0.2) / np.sqrt(n)  # As for a new run.
        within = left(self._latent - self._means[self._source]) / np.sqrt(
            max(len(self._source) - n, 1)
        )
        scatter = _root(within)
        noise, total = (scatter**2).sum(axis=0) * np.mean(1 / self._counts), (rest**2).sum(axis=0)
        signal = np.sqrt(np.divide(total - noise, total, out=0 * total, where=total > 0).clip(0.1))
        return Components(self._offset, loadings, readings, _root(rest * signal), scatter)


def untangled(own: Components, scores: np.ndarray, errors: np.ndarray) -> Components:
    """Turned so that both the ``scores`` and their leave-one-out ``errors`` are uncorrelated.

    Only then do independent fits give each output its own variance. The best predicted is first.
    """
    (n, count), total = scores.shape, np.atleast_2d(np.cov(scores.T))
    if count < 2:
        return own
    covariance = errors.T @ errors / n
    doubt = min(count / n, 1.0)  # Of the correlations, from so few runs.
    covariance = (1 - doubt) * covariance + doubt * np.diag(covariance.diagonal())
    turn = eigh(covariance, total)[1]
    turn *= np.sign(turn[np.abs(turn).argmax(axis=0), range(count)])
    return own._replace(loadings=np.linalg.solve(turn, own.loadings), readings=own.readings @ turn)


def _root(rows: np.ndarray) -> np.ndarray:
    """With the same cross-product, in no more rows than columns."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.any() else 0 * rows[:1]
