"""The fit that `sample` returns. Importing it loads ArviZ."""

from typing import Any

import pandas as pd
import xarray as xr

from ..gp.posterior import Posterior
from ..inference import compat
from ..inference.diagnostics import summarise
from .fit import Fit


class PosteriorFit(Fit):
    """What `WassersteinGP.sample` returns.

    Attributes
    ----------
    idata
        ArviZ's container, with the groups ``posterior``, ``sample_stats``, ``observed_data`` and
        ``log_likelihood``. The last is that of each y given the others, as ``az.loo`` needs.
    jitter : float
        What was added to the diagonal of the correlation matrix.
    """

    def __init__(self, model: Any, groups: dict[str, xr.Dataset]) -> None:
        posterior = Posterior(model._problem, groups["posterior"], groups["sample_stats"])
        super().__init__(model, posterior)
        self.idata = compat.inference_data(groups)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd, equal-tailed interval, median, bulk ESS and R-hat."""
        return summarise(compat.group(self.idata, "posterior"), level)

    def _stored(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        return compat.groups(self.idata), {}

    def _headline(self) -> str:
        diverging = compat.group(self.idata, "sample_stats")["diverging"]
        chains, draws = diverging.shape
        return (
            f"Posterior: {chains} chains of {draws} draws, {int(diverging.sum())} divergent, "
            f"jitter {self.jitter:.2g}"
        )
