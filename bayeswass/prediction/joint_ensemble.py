"""The ensembles of several outputs as one linear map from their independent terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .ensemble import Ensemble, Truncation, WeightedGP


class JointEnsemble:
    """The latent outputs are ``offsets + terms @ loadings``, plus any truncation errors.

    Attributes
    ----------
    terms : list
        Each latent process once, however many outputs share it. Their own weights are not used.
    loadings : (terms, outputs)
    """

    def __init__(self, ensembles: Sequence[Ensemble]) -> None:
        self.ensembles = list(ensembles)
        by_fit = {id(term.fitted): term for ensemble in ensembles for term in ensemble.terms}
        self.terms: list[WeightedGP] = list(by_fit.values())
        weights = [{id(term.fitted): term.weight for term in each.terms} for each in ensembles]
        self.loadings = np.array([[found.get(key, 0.0) for found in weights] for key in by_fit])
        self.offsets = np.array([ensemble.offset for ensemble in ensembles])

    def blocks(self) -> list[np.ndarray]:
        """The places of the terms that have the same runs and regressors, and so can share work."""
        keys = np.array([id(term.conditional.gp.geometry) for term in self.terms])
        return [np.flatnonzero(keys == key) for key in dict.fromkeys(keys)]

    def truncations(self) -> Iterator[tuple[Truncation, np.ndarray, np.ndarray]]:
        """Each with its two roots over these outputs, which are zero for other blocks' outputs."""
        found = {id(each.truncation): each.truncation for each in self.ensembles}
        for truncation in filter(None, found.values()):
            is_member = np.array([each.truncation is truncation for each in self.ensembles])
            columns = is_member * [each.column for each in self.ensembles]
            root, noise_root = truncation.root[:, columns], truncation.noise_root[:, columns]
            yield truncation, root * is_member, noise_root * is_member
