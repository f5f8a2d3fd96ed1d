"""Random response surfaces that can be evaluated anywhere."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from ..gp.conditional import New, Process
from ..inputs.runs import Runs


class Surfaces:
    """Exact joint draws at some anchor runs, and kriged from there elsewhere.

    There is one for each of ``scales``, which are factors on their errors.
    """

    def __init__(
        self, process: Process, scales: np.ndarray, anchors: Runs, rng: np.random.Generator
    ) -> None:
        self._process, self._anchors, self._geometry = process, anchors, process.problem.geometry
        new, among = process.new(anchors), self._geometry.between(anchors, anchors)
        self._weights = []  # On the projections of new runs, and on their correlations to anchors.
        for s, scale in enumerate(np.array_split(scales, len(process))):
            state, sigma2 = process.state(s), process.scale2[s]
            v = process.project(s, state, new)
            floor = 10 * process.data.jitter * sigma2
            factor, pivots, rank, _ = dpstrf(process.covariance(s, v, v, among), tol=floor)
            on_anchors = np.zeros((len(anchors), len(scale)))
            if rank and factor[0, 0] ** 2 > floor:
                normal = scale * rng.standard_normal((rank, len(scale)))
                solved = solve_triangular(factor[:rank, :rank], normal)
                on_anchors[pivots[:rank] - 1] = sigma2 * solved
            self._weights.append((state.b - (v @ on_anchors).T * process.signs, on_anchors.T))

    def crossed(self, a: Runs, b: Runs, swaps: list[list]) -> Iterator[np.ndarray]:
        """Heights (surfaces, runs) on a, with each list of inputs in turn taken from b.

        The distances and regressors of both tables are computed once.
        """
        process, geometry = self._process, self._geometry
        regressors = process.problem.regressors
        first, second = process.new(a), process.new(b)
        near_first, near_second = (geometry.between(self._anchors, runs) for runs in (a, b))
        for names in swaps:
            squared, to_anchors, u = first.squared.copy(), near_first.copy(), first.u.copy()
            for name in names:
                parts, own = geometry.slices[name], regressors.slices.get(name, slice(0))
                squared[parts], to_anchors[parts] = second.squared[parts], near_second[parts]
                u[own] = second.u[own]
            covariates = regressors.covariates(a.mixed(b, names))
            u[: len(regressors.beta)] = regressors.numeric(covariates, len(a))
            yield self._heights(
                first._replace(squared=squared, u=u, w=process.coefs.root.T @ u), to_anchors
            )

    def _heights(self, new: New, to_anchors: np.ndarray) -> np.ndarray:
        process = self._process
        return np.concatenate(
            [
                process.centres[s] @ new.u
                + on_projection @ process.project(s, process.state(s), new)
                + on_anchors @ process.prior_correlation(s, to_anchors)
                for s, (on_projection, on_anchors) in enumerate(self._weights)
            ]
        )
