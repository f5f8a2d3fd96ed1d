"""The ensembles of several outputs as one linear map from their independent terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..gp.conditional import NewRuns
from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from .ensemble import Ensemble, Truncation, WeightedGP

_LEAST_SHARED_RUNS = 8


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

    def prepare(self, runs: Runs) -> list[NewRuns]:
        """For each term, the work that new runs need only once."""
        prepared: dict[int, NewRuns] = {}
        for block in self.blocks():
            first = self.terms[block[0]].conditional
            new = first.prepare(runs)
            prepared |= {k: self.terms[k].conditional.adopt(new, first) for k in block}
        return [prepared[k] for k in sorted(prepared)]

    def between(self, a: Runs, b: Runs) -> list[np.ndarray]:
        """For each term, the squared distances of its features."""
        geometries = [term.conditional.gp.geometry for term in self.terms]
        found = {geometry: geometry.between(a, b) for geometry in dict.fromkeys(geometries)}
        return [found[geometry] for geometry in geometries]

    def truncations(self) -> Iterator[tuple[Truncation, Geometry, np.ndarray, np.ndarray]]:
        """Each with its two roots over these outputs, which are zero for other blocks' outputs."""
        for first in {id(each.truncation): each for each in self.ensembles}.values():
            if truncation := first.truncation:
                is_member = np.array([each.truncation is truncation for each in self.ensembles])
                columns = is_member * [each.column for each in self.ensembles]
                root, noise_root = truncation.root[:, columns], truncation.noise_root[:, columns]
                yield truncation, first.geometry, root * is_member, noise_root * is_member

    def design_effect(self) -> float:
        """The most by which taking the terms as independent can overstate what the outputs tell.

        Terms that share an output were made uncorrelated. For the others it is the largest
        eigenvalue of the correlations between their leave-one-out errors.
        """
        is_apart = (self.loadings != 0) @ (self.loadings != 0).T == 0
        if not np.triu(is_apart, 1).any():
            return 1.0
        places: dict[tuple[object, ...], int] = {}
        errors = []
        for term in self.terms:
            gp, ((mean,), (variance,)) = term.conditional.gp, term.conditional.thinned(1).left_out()
            runs = [
                places.setdefault(run, len(places))
                for run in zip(*gp.geometry.runs.values.values())
            ]
            errors.append(pd.Series((gp.y - mean) / np.sqrt(variance), runs))
        correlations = pd.concat(errors, axis=1).corr(min_periods=_LEAST_SHARED_RUNS).fillna(0)
        return 1 + float(np.linalg.eigvalsh(correlations.to_numpy() * is_apart)[-1])
