"""One output's field observations, and the scale on which they meet the fit."""

from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ..gp.coefficients import scale_of
from ..inputs.columns import matched_rows, standard_errors
from ..likelihoods.family_link import FamilyLink
from ..likelihoods.registry import check_support
from ..prediction.protocols import Predictor
from ..support import checks
from ..support.aliases import StandardErrors
from ..transforms.clipping import Clipping
from ..transforms.smearing import Smearing

FieldNoise: TypeAlias = Literal["estimate"] | StandardErrors | None


class ObservedOutput:
    """``y`` is on that scale, and holds a harmless value in the rows that are not ``present``.

    Attributes
    ----------
    as_draws : bool
        See `ObservedMoments`. It holds if the user has not stated the observations' noise, and the
        simulator's own is skewed, varies, or is learned for several outputs.
    unit : float
        What one of the user's units is on that scale, at a typical observation.
    """

    def __init__(
        self,
        predictor: Predictor,
        y: np.ndarray,
        noise: FieldNoise,
        index: pd.Index,
        *,
        draws: int,
        is_only_output: bool,
    ) -> None:
        self.name, self.present = predictor.name, ~np.isnan(y)
        self.y = y = np.where(self.present, y, np.nanmean(y))
        self.ensemble = ensemble = predictor.ensemble(draws)
        self.estimates_noise = isinstance(noise, str)
        self.se = np.zeros(len(y))
        if isinstance(noise, str):
            checks.choice(noise, "noise, unless None or a standard deviation,", ["estimate"])
        elif noise is not None:
            if np.ndim(noise):
                noise = matched_rows(noise, index, "noise").where(self.present, 0.0)
            self.se = standard_errors(noise, index)
        is_stated = noise is not None and not self.estimates_noise
        is_learned = not is_only_output and ensemble.terms[0].conditional.gp.estimates_noise
        is_clipped = isinstance(ensemble.link, Clipping)
        self.as_draws = (
            not is_stated and not is_clipped and (is_learned or ensemble.has_shaped_noise)
        )
        self.unit, self.y_scale = 1.0, scale_of(predictor.y, centred=True)
        label, link = f"The observed {self.name!r}", ensemble.link if self.as_draws else None
        if isinstance(link, Smearing):
            link.transform.check(y, index, label)
            self.unit = float(np.exp(link.transform.log_slope(y.mean(keepdims=True)))[0])
            self.y, self.y_scale = link.transform(y), ensemble.y_scale / self.unit
        self.family = link if isinstance(link, FamilyLink) else None
        if self.family:
            check_support(y, self.family.support, index, label)
            self.unit = ensemble.y_scale / self.y_scale  # On average: among zeros a link is flat.
            self.estimates_noise &= not self.family.is_yes_or_no  # A yes shows no extra scatter.
        relative = len(y) * ensemble.prior_variance / ensemble.y_scale**2
        self.jitter = 1e-12 * (1 + relative) * (self.unit * self.y_scale) ** 2
