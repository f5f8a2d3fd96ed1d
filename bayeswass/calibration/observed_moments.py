"""How field observations see a fit: its outputs, with their noise, on a suitable scale."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from ..gp.latent import LatentGP
from ..inputs.kind import FreeInput
from ..inputs.runs import Runs
from ..prediction.ensemble import Ensemble, WeightedGP
from ..transforms.link import Link
from .latent_moments import LatentMoments, PullBack, Values

_STEP = 1e-4  # For the derivatives of a mean response, in latent standard deviations.


def _free_inputs(gp: LatentGP, grids: dict[Hashable, np.ndarray]) -> dict[Hashable, FreeInput]:
    """See `inputs.kind.Input.free`."""
    inputs, bases = gp.geometry.inputs, gp.regressors.bases
    return {name: inputs[name].free(bases.get(name), grid) for name, grid in grids.items()}


class ObservedMoments:
    """The joint normal of some outputs at the known inputs, as a function of the unknown ones.

    Entries run through the observations, output by output.

    Parameters
    ----------
    grids
        For each unknown input, the levels of its quantiles.
    as_draws
        For each output, whether the observations are like runs of the simulator. They are then on
        the latent scale, with the simulator's noise. Otherwise they see the response surface.
    surrogate_error
        Whether the surrogate's own covariance counts.
    """

    def __init__(
        self,
        ensembles: list[Ensemble],
        known: Runs,
        grids: dict[Hashable, np.ndarray],
        *,
        as_draws: np.ndarray,
        surrogate_error: bool,
    ) -> None:
        self._m, self._has_error = len(known), surrogate_error
        terms = {id(term.fitted): term for output in ensembles for term in output.terms}
        gps = {id(term.conditional.gp.geometry): term.conditional.gp for term in terms.values()}
        free = {key: _free_inputs(gp, grids) for key, gp in gps.items()}
        self._latents = [
            LatentMoments(
                term.conditional,
                term.variance_factor,
                known,
                free[id(term.conditional.gp.geometry)],
            )
            for term in terms.values()
        ]
        self._noises = [_Noise(term, known, grids) for term in terms.values()]
        weights = [{id(term.fitted): term.weight for term in output.terms} for output in ensembles]
        self._loadings = np.array(
            [[by_term.get(key, 0.0) for key in terms] for by_term in weights]
        ).T
        self._offsets = np.repeat([output.offset for output in ensembles], self._m)
        self._truncation = np.repeat([output.truncation_variance for output in ensembles], self._m)
        self._as_draws = np.repeat(as_draws, self._m)
        self._linked = [
            (slice(j * self._m, (j + 1) * self._m), output.link)
            for j, output in enumerate(ensembles)
            if output.link and not as_draws[j]
        ]
        self._plain = self._loadings.tolist() == [[1]] and not (
            self._linked or as_draws.any() or self._offsets.any() or self._truncation.any()
        )

    @cached_property
    def settled(self) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """What a call gives when no input is unknown."""
        return *self({})[:2], _no_gradients

    def noise(self, values: Values) -> np.ndarray:
        """The part of the covariance's diagonal that is the simulator's own noise."""
        variances = np.array([noise(values)[0] for noise in self._noises])
        return self._as_draws * (self._loadings.T**2 @ variances).ravel()

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """As `LatentMoments`."""
        if self._plain and self._has_error:
            return self._latents[0](values)
        m, q = self._m, self._loadings.shape[1]
        means, covariances, by_latents = zip(*(latent(values) for latent in self._latents))
        noises, by_noises = zip(*(noise(values) for noise in self._noises))
        products = self._loadings[:, :, None] * self._loadings[:, None]
        latent = self._offsets + (self._loadings.T @ np.array(means)).ravel()
        error = np.einsum("kab,kij->aibj", products, covariances).reshape(q * m, -1)
        error = error + np.diag(self._truncation)
        if not self._has_error:  # Only what is like one run's noise is left.
            error = np.diag(np.where(self._as_draws, self._truncation, 0))
        noise = np.einsum("kab,ki,ij->aibj", products, noises, np.eye(m)).reshape(q * m, -1)

        mean, slopes = latent.copy(), np.zeros((4, q * m))
        slopes[0] = 1
        for at, link in self._linked:
            scale = np.sqrt(error.diagonal()[at] + noise.diagonal()[at]) + 1e-2 * np.abs(latent[at])
            mean[at], slopes[:, at] = _expand(link, latent[at], noise.diagonal()[at], scale)
        by_f, by_v, by_ff, by_fv = slopes
        both_draws = np.outer(self._as_draws, self._as_draws)

        def pull_back(by_mean: np.ndarray, by_covariance: np.ndarray) -> Values:
            by_slope = 2 * (by_covariance * error) @ by_f
            by_means = self._loadings @ (by_mean * by_f + by_slope * by_ff).reshape(q, m)
            by_error = (by_covariance * np.outer(by_f, by_f)).reshape(q, m, q, m)
            if not self._has_error:
                by_error = np.zeros_like(by_error)
            by_noise = by_covariance * both_draws + np.diag(by_mean * by_v + by_slope * by_fv)
            by_errors = np.einsum("kab,aibj->kij", products, by_error)
            by_variances = np.einsum("kab,aibi->ki", products, by_noise.reshape(q, m, q, m))
            gradients = [back(*by) for back, *by in zip(by_latents, by_means, by_errors)]
            gradients += [back(by) for back, by in zip(by_noises, by_variances)]
            return {
                name: np.sum([found[name] for found in gradients if found], axis=0)
                for name in values
            }

        return mean, error * np.outer(by_f, by_f) + both_draws * noise, pull_back


def _no_gradients(by_mean: np.ndarray, by_covariance: np.ndarray) -> Values:
    return {}


class _Noise:
    """One term's noise variance at the observations, with its gradient."""

    def __init__(self, term: WeightedGP, known: Runs, grids: dict[Hashable, np.ndarray]) -> None:
        self._variance, self._log_variance = np.full(len(known), term.mean_noise_variance), None
        if term.log_variance:
            conditional = term.log_variance.conditional
            self._log_variance = LatentMoments(
                conditional, 1.0, known, _free_inputs(conditional.gp, grids)
            )
            self._variance *= np.exp(-term.log_variance.log_mean)

    def __call__(self, values: Values) -> tuple[np.ndarray, Callable[[np.ndarray], Values]]:
        if self._log_variance is None:
            return self._variance, lambda by: {}
        mean, covariance, pull_back = self._log_variance(values)
        variance = self._variance * np.exp(mean + covariance.diagonal() / 2)
        return variance, lambda by: pull_back(by * variance, np.diag(by * variance / 2))


def _expand(
    link: Link, f: np.ndarray, noise: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean response, and its derivatives in f, in the noise, in f twice, and in both."""
    h, k = _STEP * 10 * scale + 1e-12, _STEP * noise + 1e-150
    at = link.mean_response(
        f + h * np.array([-1, 0, 1])[:, None, None], noise + k * np.array([[0], [1]])
    )
    at = np.broadcast_to(at, (3, 2, len(f)))
    by_f = (at[2] - at[0]) / (2 * h)
    by_ff = (at[2, 0] - 2 * at[1, 0] + at[0, 0]) / h**2
    return at[1, 0], np.array([by_f[0], (at[1, 1] - at[1, 0]) / k, by_ff, (by_f[1] - by_f[0]) / k])
