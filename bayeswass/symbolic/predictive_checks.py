"""The groups that ArviZ's prior and posterior checks need."""

import logging

import numpy as np
import xarray as xr

from ..gp.posterior import PosteriorGP
from ..inference import compat
from ..support import checks
from ..support.messages import listing
from .model import build, pm

_PRIOR_DRAWS = 500


def check_groups(posterior: PosteriorGP, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    gp = posterior.conditional.gp
    means, variances = posterior.unweighted_left_out()
    replicas = means + np.sqrt(variances) * rng.standard_normal(means.shape)
    groups = {"posterior_predictive": posterior.by_run(replicas)}
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with build(gp):
            groups["log_prior"] = compat.log_prior(posterior.posterior)
            if flat := [name for name, prior in gp.priors.items() if prior.family == "flat"]:
                checks.warn(f"There are no prior draws, since {listing(flat)} is flat.")
            else:
                groups = (
                    compat.groups(pm.sample_prior_predictive(_PRIOR_DRAWS, random_seed=rng))
                    | groups
                )
    finally:
        logger.setLevel(level)
    return groups
