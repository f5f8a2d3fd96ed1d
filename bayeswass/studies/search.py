"""An evolutionary search for the run of a space that has the highest score."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..inputs.runs import Runs
from ..spaces.encodings import encoding_of
from ..spaces.space import Space, as_space, check_varies, completed, varying
from ..support.messages import listing

POOL = 1024  # The random runs that a search starts from.
_PARENTS = 8


class Population(NamedTuple):
    space: Space
    codes: dict[Hashable, np.ndarray]  # Of each input that varies.

    @classmethod
    def random(cls, space: Space, n: int, rng: np.random.Generator) -> Population:
        parts = varying(space).items()
        return cls(space, {name: encoding_of(part).random(n, rng) for name, part in parts})

    def take(self, rows: np.ndarray) -> Population:
        return Population(self.space, {name: codes[rows] for name, codes in self.codes.items()})

    def table(self) -> pd.DataFrame:
        columns = {
            name: encoding_of(self.space[name]).decode(codes) for name, codes in self.codes.items()
        }
        return completed(self.space, columns, len(next(iter(self.codes.values()))))

    def evolve(
        self,
        scores: np.ndarray,
        score: Callable[[pd.DataFrame], np.ndarray],
        steps: Iterable[float],
        children: int,
        rng: np.random.Generator,
    ) -> tuple[Population, np.ndarray]:
        """For each step, the best few and so many children of theirs. The best comes first."""
        population = self
        for step in steps:
            best = np.argsort(-scores)[:_PARENTS]
            parents = population.take(best)
            young = parents.take(np.arange(children) % len(best))._mutated(step, rng)
            scores = np.append(scores[best], score(young.table()))
            both = {k: np.concatenate([parents.codes[k], v]) for k, v in young.codes.items()}
            population = Population(self.space, both)
        order = np.argsort(-scores)
        return population.take(order), scores[order]

    def _mutated(self, step: float, rng: np.random.Generator) -> Population:
        count = len(next(iter(self.codes.values())))
        fresh = Population.random(self.space, count, rng).codes
        moved = {
            name: encoding_of(self.space[name]).mutate(
                codes, step * rng.exponential(size=count), fresh[name], rng
            )
            for name, codes in self.codes.items()
        }
        return Population(self.space, moved)


def searchable(space: object, inputs: Iterable[Hashable]) -> Space:
    """The space, checked against a fit's inputs."""
    space, names = as_space(space), set(inputs)
    if extra := [name for name in varying(space) if name not in names]:
        raise ValueError(f"The fit has no input {listing(extra)}; remove it from the space.")
    check_varies(space)
    return space


def within(space: Space, runs: Runs) -> np.ndarray:
    inside, parts = np.ones(len(runs), dtype=bool), varying(space)
    for name in runs.columns:
        if name in parts:
            inside &= encoding_of(parts[name]).contains(runs[name])
        else:
            inside &= runs[name] == space[name]
    return inside
