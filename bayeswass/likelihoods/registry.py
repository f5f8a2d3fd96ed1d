"""Which likelihood a model's options call for."""

from collections.abc import Mapping

import numpy as np

from ..gp.observations import Observations
from ..gp.options import ModelOptions
from ..gp.replicates import DistinctRuns
from ..transforms.box_cox import Transform
from .base import Likelihood
from .normal import NormalNoise
from .transformed import Transformed
from .varying_noise import VaryingNoise


def make_likelihood(
    observations: Observations,
    options: ModelOptions,
    distinct: DistinctRuns | None = None,
    *,
    transform: Transform | None = None,
    stored: Mapping[str, np.ndarray] | None = None,
) -> Likelihood:
    """``distinct``, ``transform`` and the ``stored`` arrays of a file are found anew if None."""
    transform = transform or Transform.of(options.transform, observations)
    latent = transform.apply(observations) if transform else observations
    likelihood: Likelihood
    if observations.noise == "varying":
        likelihood = VaryingNoise(latent, options, distinct, stored)
    else:
        likelihood = NormalNoise(latent, options, distinct)
    return Transformed(observations, transform, likelihood) if transform else likelihood
