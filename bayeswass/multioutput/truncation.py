"""What the components that are left out add to the outputs: an error of the surface, and noise."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..gp.hyperparameters import Hyperparameters
from ..gp.latent import LatentGP
from ..gp.observations import Observations
from ..gp.optimisation import rough_mode
from ..gp.options import Kernel, ModelOptions
from ..gp.replicates import DistinctRuns, means_by_run
from ..kriging.kernels import KernelSpec, correlation
from .components import LEAST_SIGNAL, Components
from .responses import Outputs

KERNEL: Kernel = "matern32"  # Rough, as the later components are rougher than the one fitted.


class TruncationError:
    """A Gaussian process of mean zero. See `prediction.ensemble.Truncation`.

    Its correlation between runs is fitted to the first component that is left out. ``gp`` is that
    of any that is kept.
    """

    kernel = KERNEL

    def __init__(self, outputs: Outputs, components: Components, gp: LatentGP) -> None:
        self._outputs, self._components, self._gp = outputs, components, gp
        self.root, self.noise_root = components.truncation_root, components.noise_root
        if (between_levels := outputs.interpolation_variance()).any():
            self.root = np.vstack([self.root, np.diag(np.sqrt(between_levels))])

    @property
    def theta(self) -> np.ndarray:
        return self._mode.theta[0] * self._excess

    @property
    def nugget_share(self) -> float:
        """The share of its variance that is independent between different runs."""
        if self._gp.observations.variances.any():
            return 0.0
        return min((1 - self._smooth_share) * self._excess, 1.0)

    def correlation(self, squared: np.ndarray) -> np.ndarray:
        smooth = correlation(self.theta, squared, KernelSpec.of(KERNEL, [len(squared)]), 1.0)
        return (1 - self.nugget_share) * smooth + self.nugget_share * ~squared.any(axis=0)

    def apart_from_noise(self) -> Components:
        """For noisy runs without replicates, where only smoothness tells the two apart."""
        share, root = max(self._smooth_share, LEAST_SIGNAL), self._components.truncation_root
        return self._components._replace(
            truncation_root=np.sqrt(share) * root, noise_root=np.sqrt(1 - share) * root
        )

    @property
    def _excess(self) -> float:
        """The fitted variance over the observed one, which is what the roots carry.

        A smooth component is fitted by a large variance and a small theta, and only their product
        is known. So theta grows by what the variance loses.
        """
        return max(float(self._mode.sigma2[0] + self._mode.noise[0] ** 2), 1.0)

    @property
    def _smooth_share(self) -> float:
        sigma2, noise = self._mode.sigma2[0], self._mode.noise[0]
        return float(sigma2 / (sigma2 + noise**2))

    @cached_property
    def _mode(self) -> Hyperparameters:
        gp, components = self._gp, self._components
        means = means_by_run(self._outputs.latent, gp.run_of_row)
        residuals = means - components.offset - components.scores(means) @ components.loadings
        scales = np.linalg.norm(components.loadings, axis=0) + residuals.std(axis=0) + 1e-300
        leading = np.linalg.svd(residuals / scales, full_matrices=False)[0][:, 0]
        leading *= np.sqrt(len(leading))
        options = ModelOptions(kernel=KERNEL, trend="zero")
        observations = Observations(gp.geometry.runs, leading, "left out", "estimate")
        distinct = DistinctRuns(gp.geometry, np.arange(len(leading)))
        return rough_mode(LatentGP(observations, options, distinct))
