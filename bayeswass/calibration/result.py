"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from ..gp.predictive import COLUMNS
from ..inference import compat
from ..inference.diagnostics import dataset, describe_chains, summarise, warn_if_unconverged
from ..inputs.columns import as_frame
from ..inputs.runs import Runs
from ..support import checks
from ..support.aliases import Table
from ..support.progress import tracked
from ..support.threads import blas_threads, blocks
from .forecast import forecast
from .latent_moments import Values
from .log_density import CalibrationDensity, Nuisance
from .priors import PROBABILITIES, ManyIntegers, Quantiles

_PRIOR_DRAWS = 4000
_PREDICTIVE_DRAWS = 400
_UNINFORMED = 0.06  # Nats from prior to posterior; about a quarter off a normal prior's sd.


class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    idata
        ArviZ's container, whose ``posterior`` and ``prior`` hold each unknown under its own name.
        A distribution is held as its quantiles, along the dimension ``probability``. A category is
        held as a one or a zero for each level, so its mean is that level's probability.
    """

    def __init__(
        self,
        density: CalibrationDensity,
        observed: dict[Hashable, np.ndarray],
        fixed: dict[Hashable, Any],
        is_single: bool,
        vectors: np.ndarray,
        statistics: xr.Dataset,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._fixed, self._chains = density, fixed, len(vectors)
        self._names, self._is_single, self._statistics = list(observed), is_single, statistics
        values = [density.values(vector) for vector in np.concatenate(vectors)]
        self._posterior = {name: np.array([v[name] for v in values]) for name in density.unknowns}
        self._prior = {
            name: unknown.draw(_PRIOR_DRAWS, rng) for name, unknown in density.unknowns.items()
        }
        self._cases, count = np.zeros(len(values), dtype=int), len(density.cases)
        if density.levels:
            with blas_threads(1):
                chances = map(density.chances, tracked("Drawing levels", values))
                self._cases = np.array([rng.choice(count, p=shares) for shares in chances])
        for draws, cases in (
            (self._posterior, self._cases),
            (self._prior, np.arange(_PRIOR_DRAWS) % count),
        ):
            draws |= {name: self._level_draws(name, cases) for name in density.levels}
            for name, unknown in density.inputs.items():
                draws[name] = (
                    np.rint(draws[name]) if isinstance(unknown, ManyIntegers) else draws[name]
                )

        y = np.array([*observed.values()]).T
        data = ("observation", y[:, 0]) if is_single else (("observation", "output"), y)
        outputs = {} if is_single else {"output": [*map(str, observed)]}
        self.idata = compat.inference_data(
            {
                "posterior": self._dataset(self._posterior, self._chains),
                "prior": self._dataset(self._prior, 1),
                "sample_stats": statistics,
                "observed_data": xr.Dataset({"y": data}, outputs),
            }
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each unknown's mean, sd, equal-tailed interval, median, bulk ESS and R-hat."""
        return summarise(compat.group(self.idata, "posterior"), level)

    def cdf(
        self,
        name: Hashable,
        values: ArrayLike | None = None,
        level: float = 0.95,
        *,
        prior: bool = False,
    ) -> pd.DataFrame:
        """The ``mean`` of an unknown distribution's CDF at some values, and a credible band.

        The band from ``lower`` to ``upper`` is simultaneous: it holds a share ``level`` of the
        whole curves. ``prior=True`` gives the same before the data.
        """
        shape, level = self._density.unknowns.get(name), checks.level(level)
        if not isinstance(shape, Quantiles):
            raise ValueError(f"{name!r} is not one of this calibration's unknown distributions.")
        grid = np.linspace(*shape.span, 101)
        at = grid if values is None else checks.vector(values, "values")
        quantiles = (self._prior if prior else self._posterior)[name]
        curves = np.array([np.interp(np.append(at, grid), q, PROBABILITIES) for q in quantiles])
        ranked = np.sort(curves, axis=0)
        depth = np.full(len(curves), len(curves))  # How many curves are always further out.
        for values_at, column in zip(curves.T[len(at) :], ranked.T[len(at) :]):
            below = np.searchsorted(column, values_at, "right") - 1
            above = len(column) - 1 - np.searchsorted(column, values_at, "left")
            depth = np.minimum(depth, np.minimum(below, above))
        cut = min(int(np.quantile(depth, 1 - level)), len(curves) // 2)
        # The outermost pieces are straight, so they cannot rule out a tail thinner than they are.
        lower = (ranked[cut] - shape.slack).clip(0, PROBABILITIES[-2])
        upper = (ranked[-1 - cut] + shape.slack).clip(PROBABILITIES[1], 1)
        band = {"mean": curves.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(band).iloc[: len(at)].set_axis(pd.Index(at, name=name))

    def predict(self, X: Table, level: float = 0.95, observed: bool = False) -> pd.DataFrame:
        """The real system at these known inputs: the surrogate, plus any discrepancy.

        The columns are ``mean``, ``sd``, ``lower`` and ``upper``, under each output or quantile
        that was observed if there are predictors. ``observed=True`` adds the field's noise.
        """
        density, level = self._density, checks.level(level)
        unknown_names = [*density.inputs, *density.levels]
        runs = density.geometry.read(with_fixed(X, self._fixed), without=unknown_names)
        tables = np.empty((len(self._names), len(runs), len(COLUMNS)))
        some = np.unique(np.arange(_PREDICTIVE_DRAWS) * len(self._cases) // _PREDICTIVE_DRAWS)
        draws = [{name: self._posterior[name][s] for name in density.unknowns} for s in some]
        with blas_threads(1):
            for rows in tracked("Predicting", blocks(len(runs), max(64 // len(tables), 4))):
                tables[:, rows] = forecast(
                    density, draws, self._cases[some], runs.take(rows), level, observed=observed
                )
        self._warn_if_far(runs)
        columns = COLUMNS if self._is_single else pd.MultiIndex.from_product([self._names, COLUMNS])
        return pd.DataFrame(np.hstack(list(tables)), index=runs.index, columns=columns)

    def _is_category(self, name: Hashable) -> bool:
        return name in self._density.levels and name not in self._density.geometry.runs.numbers

    def _level_draws(self, name: Hashable, cases: np.ndarray) -> np.ndarray:
        levels = self._density.levels[name]
        places = np.array([levels.index(case[name]) for case in self._density.cases])[cases]
        return (
            np.eye(len(levels))[places]
            if self._is_category(name)
            else np.array(levels, float)[places, None]
        )

    def _dataset(self, draws: Values, chains: int) -> xr.Dataset:
        density, labels = self._density, self._density.geometry.labels
        coords: dict[str, Any] = {
            "probability": PROBABILITIES,
            "input": [str(labels[j]) for j in density.geometry.features_of(density.known.columns)],
            "output": [output.name for output in density.outputs],
            "noisy_output": [output.name for output in density.outputs if output.estimates_noise],
        }
        variables: dict[str, tuple[list[str], np.ndarray]] = {}
        for name, values in draws.items():
            label = name.value if isinstance(name, Nuisance) else str(name).replace("/", " per ")
            while label in (*variables, "chain", "draw", *coords):
                label += "_"
            values = values.reshape(chains, len(values) // chains, -1).copy()
            dims = {
                Nuisance.noise: "noisy_output",
                Nuisance.discrepancy_sd: "output",
                Nuisance.discrepancy_theta: "input",
            }
            dim = dims[name] if isinstance(name, Nuisance) else "probability"
            if self._is_category(name):
                dim = f"{label} level"
                coords[dim] = [*map(str, density.levels[name])]
            if values.shape[2] > 1 or (values.size and dim in ("input", f"{label} level")):
                variables[label] = ([dim], values)
            elif values.size:
                variables[label] = ([], values[..., 0])
        return dataset(variables, coords)

    def _warn(self) -> None:
        if inputs := [self._posterior[name] for name in self._density.inputs]:
            draws = np.hstack(inputs)
            draws = draws[:, np.ptp(draws, axis=0) > 0]
            remedy = "or, if separate values fit the data, a narrower prior"
            if draws.size:
                warn_if_unconverged(
                    draws.reshape(self._chains, -1, draws.shape[1]), self._statistics, remedy
                )
        for name, unknown in self._density.inputs.items():
            after, before = self._posterior[name], self._prior[name]
            if unknown.is_at_edge(after, before):
                checks.warn(
                    f"The data push {name!r} against a bound of its prior. Widen the prior, or "
                    "allow for the simulator's error with discrepancy=True."
                )
            elif max(map(_information, after.T, before.T)) < _UNINFORMED:
                checks.warn(
                    f"The data say almost nothing about {name!r}: its posterior is about as wide "
                    "as its prior. Observe where it matters more, or add training runs."
                )
        self._warn_if_far(self._density.known)

    def _warn_if_far(self, known: Runs) -> None:
        density = self._density
        middles = {
            name: unknown.cell(np.median(self._posterior[name], axis=0))
            for name, unknown in density.inputs.items()
        }
        table = with_fixed(
            known.frame(), middles | density.cases[np.bincount(self._cases).argmax()]
        )
        density.geometry.warn_if_far(density.geometry.read(table))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        chains = describe_chains(self._statistics)
        return f"Calibration on {len(self._density.known)} observations: {chains}\n{table}"


def with_fixed(X: Table, fixed: dict[Hashable, Any]) -> pd.DataFrame:
    table = as_frame(X).copy()
    for name, value in fixed.items():
        table[name] = [value] * len(table)
    return table


def unknowns(result: Calibration) -> dict[Hashable, tuple[np.ndarray, np.ndarray, Any]]:
    """Each unknown input's draws from the prior and the posterior, and its levels if it has few.

    A number is one column. A distribution has one for each quantile, and a category for each level.
    """
    levels = result._density.levels
    names = [*result._density.inputs, *levels]
    return {
        name: (result._prior[name], result._posterior[name], levels.get(name)) for name in names
    }


def _information(posterior: np.ndarray, prior: np.ndarray) -> float:
    """The Kullback-Leibler divergence between two samples, over the prior's deciles."""
    deciles = np.searchsorted(np.quantile(prior, np.arange(1, 10) / 10), posterior)
    return float(rel_entr(np.bincount(deciles) / len(posterior), 0.1).sum())
