"""How field observations see a surrogate: its outputs, with their noise, on a suitable scale."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from ..inputs.kind import FreeInput
from ..inputs.runs import Runs
from ..prediction.ensemble import Ensemble, Term
from ..transforms.smearing import Smearing
from .latent_moments import Field, PullBack, Values

_STEP = 1e-4  # For the derivatives of a mean response, in latent standard deviations.


def free_input(
    ensemble: Ensemble, name: Hashable, grid: np.ndarray, term: Term | None = None
) -> FreeInput:
    """An input as an unknown; see `kind.Input.free`."""
    problem = (term or ensemble.terms[0]).process.problem
    return ensemble.geometry.inputs[name].free(problem.regressors.bases.get(name), grid)


class View:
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
        first, self._m, self._error = ensembles[0], len(known), surrogate_error
        free = {name: free_input(first, name, grid) for name, grid in grids.items()}
        self._fields = [Field(term.process, term.inflation, known, free) for term in first.terms]
        self._noises = [_Noise(first, term, known, grids) for term in first.terms]
        self._loadings = np.array([[term.weight for term in own.terms] for own in ensembles]).T
        self._offsets = np.repeat([own.offset for own in ensembles], self._m)
        self._rest = np.repeat([own.rest for own in ensembles], self._m)
        self._draws = np.repeat(as_draws, self._m)
        self._smeared = [
            (slice(j * self._m, (j + 1) * self._m), own.smearing)
            for j, own in enumerate(ensembles)
            if own.smearing and not as_draws[j]
        ]
        self._plain = self._loadings.tolist() == [[1]] and not (
            self._smeared or as_draws.any() or self._offsets.any() or self._rest.any()
        )

    @cached_property
    def settled(self) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """What a call gives when no input is unknown."""
        return *self({})[:2], _no_gradients

    def noise(self, values: Values) -> np.ndarray:
        """The part of the covariance's diagonal that is the simulator's own noise."""
        variances = np.array([noise(values)[0] for noise in self._noises])
        return self._draws * (self._loadings.T**2 @ variances).ravel()

    def __call__(self, values: Values) -> tuple[np.ndarray, np.ndarray, PullBack]:
        """As `Field`."""
        if self._plain and self._error:
            return self._fields[0](values)
        m, q = self._m, self._loadings.shape[1]
        means, covariances, by_fields = zip(*(field(values) for field in self._fields))
        noises, by_noises = zip(*(noise(values) for noise in self._noises))
        products = self._loadings[:, :, None] * self._loadings[:, None]
        latent = self._offsets + (self._loadings.T @ np.array(means)).ravel()
        error = np.einsum("kab,kij->aibj", products, covariances).reshape(q * m, -1)
        error = self._error * error + np.diag(self._rest * (self._error | self._draws))
        noise = np.einsum("kab,ki,ij->aibj", products, noises, np.eye(m)).reshape(q * m, -1)

        mean, slopes = latent.copy(), np.zeros((4, q * m))
        slopes[0] = 1
        for at, smearing in self._smeared:
            scale = np.sqrt(error.diagonal()[at] + noise.diagonal()[at]) + 1e-2 * np.abs(latent[at])
            mean[at], slopes[:, at] = _expand(smearing, latent[at], noise.diagonal()[at], scale)
        by_f, by_v, by_ff, by_fv = slopes
        shown = np.outer(self._draws, self._draws)

        def pull_back(by_mean: np.ndarray, by_covariance: np.ndarray) -> Values:
            by_slope = 2 * (by_covariance * error) @ by_f
            by_means = self._loadings @ (by_mean * by_f + by_slope * by_ff).reshape(q, m)
            by_error = (self._error * by_covariance * np.outer(by_f, by_f)).reshape(q, m, q, m)
            by_noise = by_covariance * shown + np.diag(by_mean * by_v + by_slope * by_fv)
            by_errors = np.einsum("kab,aibj->kij", products, by_error)
            by_variances = np.einsum("kab,aibi->ki", products, by_noise.reshape(q, m, q, m))
            parts = [own(*by) for own, *by in zip(by_fields, by_means, by_errors)]
            parts += [own(by) for own, by in zip(by_noises, by_variances)]
            return {name: np.sum([own[name] for own in parts if own], axis=0) for name in values}

        return mean, error * np.outer(by_f, by_f) + shown * noise, pull_back


def _no_gradients(by_mean: np.ndarray, by_covariance: np.ndarray) -> Values:
    return {}


class _Noise:
    """One term's noise variance at the observations, with its gradient."""

    def __init__(
        self, ensemble: Ensemble, term: Term, known: Runs, grids: dict[Hashable, np.ndarray]
    ) -> None:
        self._variance, self._field = np.full(len(known), term.noise_level), None
        if term.noise:
            own = term._replace(process=term.noise.process)
            free = {name: free_input(ensemble, name, grid, own) for name, grid in grids.items()}
            self._field = Field(own.process, 1.0, known, free)
            self._variance *= np.exp(-term.noise.level)

    def __call__(self, values: Values) -> tuple[np.ndarray, Callable[[np.ndarray], Values]]:
        if self._field is None:
            return self._variance, lambda by: {}
        mean, covariance, pull_back = self._field(values)
        variance = self._variance * np.exp(mean + covariance.diagonal() / 2)
        return variance, lambda by: pull_back(by * variance, np.diag(by * variance / 2))


def _expand(
    smearing: Smearing, f: np.ndarray, noise: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean response, and its derivatives in f, in the noise, in f twice, and in both."""
    h, k = _STEP * 10 * scale + 1e-12, _STEP * noise + 1e-150
    at = smearing(f + h * np.array([-1, 0, 1])[:, None, None], noise + k * np.array([[0], [1]]))
    at = np.broadcast_to(at, (3, 2, len(f)))
    by_f = (at[2] - at[0]) / (2 * h)
    by_ff = (at[2, 0] - 2 * at[1, 0] + at[0, 0]) / h**2
    return at[1, 0], np.array([by_f[0], (at[1, 1] - at[1, 0]) / k, by_ff, (by_f[1] - by_f[0]) / k])
