"""The predictors of independent blocks of outputs, side by side."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..inputs.runs import Runs
from ..prediction.protocols import Predictor
from ..prediction.single_output import SingleOutputPredictor
from ..support.aliases import Table
from .blocks import Block
from .predictor import ComponentSum


class MultiOutputPredictor:
    """See `protocols.Predictors`. ``scores`` has one for each likelihood of each block, in turn."""

    is_single = False

    def __init__(
        self, names: list[Hashable], blocks: list[Block], scores: list[SingleOutputPredictor]
    ) -> None:
        self._blocks, self._scores = blocks, scores
        self.by_block: list[ComponentSum | SingleOutputPredictor] = []
        found: dict[Hashable, Predictor] = {}
        remaining = iter(scores)
        for outputs, components, likelihoods, missing in blocks:
            some = [next(remaining) for _ in likelihoods]
            predictor: ComponentSum | SingleOutputPredictor
            if components is None:
                predictor = SingleOutputPredictor(some[0].likelihood, some[0].fitted, missing)
            else:
                predictor = ComponentSum(outputs, components, some, missing)
            self.by_block.append(predictor)
            found.update(zip(outputs.names, predictor.by_output.values()))
        self.by_output = {name: found[name] for name in names}
        self.geometry = max(
            (score.geometry for score in scores), key=lambda geometry: len(geometry.log)
        )
        self.is_distribution = blocks[0].outputs.distributions is not None

    def read(self, X: Table) -> Runs:
        runs = self.geometry.read(X)
        for predictor in self.by_block:  # Each has its own levels and log inputs to check.
            if predictor.geometry is not self.geometry:
                predictor.geometry.read(runs.frame())
        return runs

    def thinned(self, draws: int) -> MultiOutputPredictor:
        scores = [score.thinned(draws) for score in self._scores]
        return MultiOutputPredictor(list(self.by_output), self._blocks, scores)

    def draw(self, runs: Runs, n: int, rng: np.random.Generator, *, observed: bool) -> np.ndarray:
        """Shape (n, runs, outputs)."""
        places = {name: j for j, name in enumerate(self.by_output)}
        draws = np.empty((n, len(runs), len(places)))
        for block, predictor in zip(self._blocks, self.by_block):
            columns = [places[name] for name in block.outputs.names]
            draws[..., columns] = np.atleast_3d(predictor.draw(runs, n, rng, observed=observed))
        return draws

    def check(self) -> bool:
        return any(predictor.check() for predictor in self.by_block)
