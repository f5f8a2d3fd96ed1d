"""How field observations see a fit: its outputs, with their noise, on a suitable scale."""

from collections.abc import Callable, Hashable
from functools import cached_property, reduce

import numpy as np

from ..inputs.runs import Runs
from ..prediction.ensemble import WeightedGP
from ..prediction.joint_ensemble import JointEnsemble
from ..transforms.clipping import Clipping
from ..transforms.link import Link
from ..transforms.smearing import Smearing
from .factor_normal import Moments
from .latent_moments import LatentMoments, Values

_STEP = 1e-4  # For the derivatives of a mean response, in latent standard deviations.
_MOST_FACTORS, _NEGLIGIBLE = 16, 1e-3  # For what the components leave out, and of its variance.


class ObservedMoments:
    """The joint normal of some outputs at the known inputs, as a function of the unknown ones.

    Its factors are the fit's terms, the truncation errors, and then the noise of both.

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
        joint: JointEnsemble,
        known: Runs,
        grids: dict[Hashable, np.ndarray],
        *,
        as_draws: np.ndarray,
        surrogate_error: bool,
    ) -> None:
        self._joint, self._as_draws, self._error = joint, as_draws, float(surrogate_error)
        self._m, self._blocks = len(known), joint.blocks()
        self._latents = [
            LatentMoments(
                [(joint.terms[k].conditional, joint.terms[k].variance_factor) for k in block],
                known,
                grids,
            )
            for block in self._blocks
        ]
        self._noises = _Noises(joint.terms, known, grids)
        self._truncated_noise = np.array([e.truncated_noise_variance for e in joint.ensembles])
        self._links = _grouped([None if d else e.link for e, d in zip(joint.ensembles, as_draws)])
        self._set_factors(known)

    @property
    def factors(self) -> int:
        return self._loadings.shape[2]

    @cached_property
    def settled(self) -> tuple[Moments, Callable[[Moments], Values]]:
        """What a call gives when no input is unknown."""
        return self({})[0], lambda by: {}

    def noise(self, values: Values) -> np.ndarray:
        """The part of each marginal variance that is the simulator's own noise."""
        return self._as_draws * self._noise_of_outputs(self._noises(values)[0])

    def __call__(self, values: Values) -> tuple[Moments, Callable[[Moments], Values]]:
        """Also a function from the gradients in the moments to those in the values."""
        weights, rows = self._joint.loadings, np.arange(self._m)
        means, covariances = np.empty((self._m, len(weights))), self._covariances.copy()
        by_latents = []
        for block, latent in zip(self._blocks, self._latents):
            mean, covariance, pull_back_latent = latent(values)
            means[:, block], covariances[..., block] = mean.T, self._error * covariance.T
            by_latents.append(pull_back_latent)
        noises, by_noises = self._noises(values)
        if self._noisy.size:
            covariances[rows, rows, self._noise_factors] = noises[:, self._noisy]
        mean = self._joint.offsets + means @ weights
        moments = Moments(
            mean, self._loadings, covariances, self._remainder + self._noise_remainder
        )
        if self._links:
            moments, derivatives = self._through_links(moments, self._noise_of_outputs(noises))

        def pull_back(by: Moments) -> Values:
            by_latent, by_noise = by.mean, np.zeros(noises.shape)
            if self._links:
                by_f, by_v, by_ff, by_fv = derivatives
                errors = slice(self._errors)
                by_slope = np.einsum(
                    "ijk,ijk->ij", by.loadings[..., errors], self._loadings[..., errors]
                )
                by_slope += 2 * by.variances * by_f * self._remainder
                by_latent = by.mean * by_f + by_slope * by_ff
                by_noise = (by.mean * by_v + by_slope * by_fv) @ weights.T**2
            if self._noisy.size:
                by_noise[:, self._noisy] += by.covariances[rows, rows, self._noise_factors]
            by_means = weights @ by_latent.T
            gradients = by_noises(by_noise) + [
                back(by_means[block], self._error * by.covariances[..., block].T)
                for block, back in zip(self._blocks, by_latents)
            ]
            return {name: reduce(np.add, (found[name] for found in gradients)) for name in values}

        return moments, pull_back

    def _set_factors(self, known: Runs) -> None:
        """Their loadings, and those of their covariances that do not depend on the unknowns."""
        joint, m = self._joint, self._m
        errors = [(joint.loadings, np.zeros((m, m)))]
        noisy = (joint.loadings * self._as_draws).any(axis=1)
        self._noisy = np.flatnonzero(noisy & [term.mean_noise_variance > 0 for term in joint.terms])
        noises = [(joint.loadings[self._noisy] * self._as_draws, np.zeros((m, m)))]
        self._remainder, self._noise_remainder = np.zeros((2, m, len(joint.ensembles)))
        for truncation, geometry, root, noise_root in joint.truncations():
            runs = len(geometry.runs)
            if self._error and root.any():
                factors, remainder = _leading_factors(root, runs)
                errors.append((factors, truncation.correlation(geometry.between(known, known))))
                self._remainder += remainder
            if (noise_root := noise_root * self._as_draws).any():
                factors, remainder = _leading_factors(noise_root, runs)
                noises.append((factors, np.eye(m)))
                self._noise_remainder += remainder
        self._errors = sum(len(factors) for factors, _ in errors)
        self._noise_factors = slice(self._errors, self._errors + len(self._noisy))
        loadings = np.vstack([factors for factors, _ in errors + noises]).T
        self._loadings = np.broadcast_to(loadings, (m, *loadings.shape))
        self._covariances = np.dstack(
            [among[..., None].repeat(len(factors), axis=2) for factors, among in errors + noises]
        )

    def _noise_of_outputs(self, of_terms: np.ndarray) -> np.ndarray:
        return self._truncated_noise + of_terms @ self._joint.loadings**2

    def _through_links(self, latent: Moments, noise: np.ndarray) -> tuple[Moments, np.ndarray]:
        """Linearised about the latent mean; and the derivatives of `_expand`."""
        scale = np.sqrt(latent.marginal_variances().clip(0) + noise) + 1e-2 * np.abs(latent.mean)
        mean, derivatives = latent.mean.copy(), np.zeros((4, *latent.mean.shape))
        derivatives[0] = 1
        for link, at in self._links:
            mean[:, at], derivatives[..., at] = _expand(
                link, mean[:, at], noise[:, at], scale[:, at]
            )
        slope, loadings = derivatives[0], latent.loadings.copy()
        loadings[..., : self._errors] *= slope[..., None]
        variances = slope**2 * self._remainder + self._noise_remainder
        return Moments(mean, loadings, latent.covariances, variances), derivatives


def _leading_factors(root: np.ndarray, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """A few rows whose cross-product is nearly the root's, and the variances that they leave.

    Correlations that so few runs have shown are shrunk toward zero.
    """
    sds = np.linalg.norm(root, axis=0)
    _, sizes, axes = np.linalg.svd(root / sds.clip(1e-300), full_matrices=False)
    beyond = np.cumsum(sizes[::-1] ** 2)[::-1]
    count = min(int(np.sum(beyond > _NEGLIGIBLE * beyond[0])), _MOST_FACTORS)
    factors = np.sqrt(1 - count / (count + runs)) * sizes[:count, None] * axes[:count] * sds
    return factors, (sds**2 - (factors**2).sum(axis=0)).clip(0)


def _grouped(links: list[Link | None]) -> list[tuple[Link, list[int]]]:
    """Each different link, with the places of the outputs that have it."""
    groups: dict[Hashable, tuple[Link, list[int]]] = {}
    for j, link in enumerate(links):
        key: Hashable = link if isinstance(link, Clipping) else id(link)
        if isinstance(link, Smearing) and link.errors is None:
            key = link.transform.name, link.transform.shift
        if link:
            groups.setdefault(key, (link, []))[1].append(j)
    return list(groups.values())


class _Noises:
    """The noise variances (observations, terms), with their gradients."""

    def __init__(
        self, terms: list[WeightedGP], known: Runs, grids: dict[Hashable, np.ndarray]
    ) -> None:
        self._typical = np.tile([term.mean_noise_variance for term in terms], (len(known), 1))
        self._varying = {}
        for k, term in enumerate(terms):
            if term.log_variance:
                self._varying[k] = LatentMoments(
                    [(term.log_variance.conditional, 1.0)], known, grids
                )
                self._typical[:, k] *= np.exp(-term.log_variance.log_mean)

    def __call__(self, values: Values) -> tuple[np.ndarray, Callable[[np.ndarray], list[Values]]]:
        variances, pull_backs = self._typical.copy(), {}
        for k, log_variance in self._varying.items():
            (mean,), (covariance,), pull_backs[k] = log_variance(values)
            variances[:, k] *= np.exp(mean + covariance.diagonal() / 2)

        def pull_back(by_variances: np.ndarray) -> list[Values]:
            by_logs = (by_variances * variances).T
            return [
                back(by_logs[k][None], np.diag(by_logs[k] / 2)[None])
                for k, back in pull_backs.items()
            ]

        return variances, pull_back


def _expand(
    link: Link, f: np.ndarray, noise: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean response, and its derivatives in f, in the noise, in f twice, and in both."""
    h, k = _STEP * 10 * scale + 1e-12, _STEP * noise + 1e-150
    at = link.mean_response(np.array([[f - h], [f], [f + h]]), np.array([noise, noise + k]))
    at = np.broadcast_to(at, (3, 2, *f.shape))
    by_f = (at[2] - at[0]) / (2 * h)
    by_ff = (at[2, 0] - 2 * at[1, 0] + at[0, 0]) / h**2
    return at[1, 0], np.array([by_f[0], (at[1, 1] - at[1, 0]) / k, by_ff, (by_f[1] - by_f[0]) / k])
