"""Random response surfaces that can be evaluated anywhere."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from ..gp.conditional import ConditionalGP, NewRuns
from ..inputs.runs import Runs


class SamplePaths:
    """Exact joint draws at some anchor runs, and kriged from there elsewhere.

    There is one for each of ``scales``, which are factors on their errors.
    """

    def __init__(
        self,
        conditional: ConditionalGP,
        scales: np.ndarray,
        anchors: Runs,
        rng: np.random.Generator,
    ) -> None:
        self._conditional, self._anchors, self._geometry = (
            conditional,
            anchors,
            conditional.gp.geometry,
        )
        new, among = conditional.prepare(anchors), self._geometry.between(anchors, anchors)
        self._weights = []  # On the projections of new runs, and on their correlations to anchors.
        for s, scale in enumerate(np.array_split(scales, len(conditional))):
            factorisation, sigma2 = conditional.factorisation(s), conditional.scale2[s]
            v = conditional.project(s, factorisation, new)
            floor = 10 * conditional.data.jitter * sigma2
            factor, pivots, rank, _ = dpstrf(conditional.covariance(s, v, v, among), tol=floor)
            on_anchors = np.zeros((len(anchors), len(scale)))
            if rank and factor[0, 0] ** 2 > floor:
                normal = scale * rng.standard_normal((rank, len(scale)))
                solved = solve_triangular(factor[:rank, :rank], normal)
                on_anchors[pivots[:rank] - 1] = sigma2 * solved
            self._weights.append(
                (factorisation.b - (v @ on_anchors).T * conditional.signs, on_anchors.T)
            )

    def crossed(self, a: Runs, b: Runs, swaps: list[list]) -> Iterator[np.ndarray]:
        """Values (surfaces, runs) on a, with each list of inputs in turn taken from b.

        The distances and regressors of both tables are computed once.
        """
        conditional, geometry = self._conditional, self._geometry
        regressors = conditional.gp.regressors
        first, second = conditional.prepare(a), conditional.prepare(b)
        near_first, near_second = (geometry.between(self._anchors, runs) for runs in (a, b))
        for names in swaps:
            squared, to_anchors, u = first.squared.copy(), near_first.copy(), first.u.copy()
            for name in names:
                features, rows = geometry.slices[name], regressors.slices.get(name, slice(0))
                squared[features], to_anchors[features] = (
                    second.squared[features],
                    near_second[features],
                )
                u[rows] = second.u[rows]
            covariates = regressors.covariates(a.mixed(b, names))
            u[: len(regressors.beta)] = regressors.numeric(covariates, len(a))
            yield self._values(
                first._replace(squared=squared, u=u, w=conditional.coefficient_prior.root.T @ u),
                to_anchors,
            )

    def _values(self, new: NewRuns, to_anchors: np.ndarray) -> np.ndarray:
        conditional = self._conditional
        return np.concatenate(
            [
                conditional.centres[s] @ new.u
                + on_projection @ conditional.project(s, conditional.factorisation(s), new)
                + on_anchors @ conditional.prior_correlation(s, to_anchors)
                for s, (on_projection, on_anchors) in enumerate(self._weights)
            ]
        )
