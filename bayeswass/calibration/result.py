"""The result of a calibration."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import rel_entr

from ..gp.predictive import COLUMNS
from ..inference import compat
from ..inference.diagnostics import dataset, describe_chains, summarise, warn_if_unconverged
from ..inputs.columns import as_frame
from ..inputs.runs import Runs
from ..support import checks
from ..support.progress import tracked
from ..support.threads import blas_threads, blocks
from .forecast import forecast
from .latent_moments import Values
from .log_density import Extra, Inversion
from .priors import PROBABILITIES, Blend, Quantiles, Whole

_PRIOR_DRAWS = 4000
_PREDICTIVE_DRAWS = 400
_UNINFORMED = 0.06  # Nats from prior to posterior; about a quarter off a normal prior's sd.
_EDGE = 0.02  # The share of the prior that counts as each of its ends.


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
        inversion: Inversion,
        observed: dict[Hashable, np.ndarray],
        fixed: dict[Hashable, Any],
        is_single: bool,
        vectors: np.ndarray,
        statistics: xr.Dataset,
        rng: np.random.Generator,
    ) -> None:
        self._inversion, self._fixed, self._chains = inversion, fixed, len(vectors)
        self._names, self._is_single, self._statistics = list(observed), is_single, statistics
        values = [inversion.values(vector) for vector in np.concatenate(vectors)]
        self._posterior = {name: np.array([v[name] for v in values]) for name in inversion.parts}
        self._prior = {name: part.draw(_PRIOR_DRAWS, rng) for name, part in inversion.parts.items()}
        self._cases, count = np.zeros(len(values), dtype=int), len(inversion.cases)
        if inversion.levels:
            with blas_threads(1):
                chances = map(inversion.chances, tracked("Drawing levels", values))
                self._cases = np.array([rng.choice(count, p=own) for own in chances])
        for draws, cases in (
            (self._posterior, self._cases),
            (self._prior, np.arange(_PRIOR_DRAWS) % count),
        ):
            draws |= {name: self._level_draws(name, cases) for name in inversion.levels}
            for name, part in inversion.inputs.items():
                draws[name] = np.rint(draws[name]) if isinstance(part, Whole) else draws[name]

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
        self, name: Hashable, values: Any = None, level: float = 0.95, *, prior: bool = False
    ) -> pd.DataFrame:
        """The ``mean`` of an unknown distribution's CDF at some values, and a credible band.

        The band from ``lower`` to ``upper`` is simultaneous: it holds a share ``level`` of the
        whole curves. ``prior=True`` gives the same before the data.
        """
        shape, level = self._inversion.parts.get(name), checks.level(level)
        if not isinstance(shape, Quantiles):
            raise ValueError(f"{name!r} is not one of this calibration's unknown distributions.")
        grid = np.linspace(*shape.span, 101)
        at = grid if values is None else checks.vector(values, "values")
        quantiles = (self._prior if prior else self._posterior)[name]
        curves = np.array([np.interp(np.append(at, grid), q, PROBABILITIES) for q in quantiles])
        ranked = np.sort(curves, axis=0)
        depth = np.full(len(curves), len(curves))  # How many curves are always further out.
        for own, column in zip(curves.T[len(at) :], ranked.T[len(at) :]):
            below = np.searchsorted(column, own, "right") - 1
            above = len(column) - 1 - np.searchsorted(column, own, "left")
            depth = np.minimum(depth, np.minimum(below, above))
        cut = min(int(np.quantile(depth, 1 - level)), len(curves) // 2)
        # The outermost pieces are straight, so they cannot rule out a tail thinner than they are.
        lower = (ranked[cut] - shape.slack).clip(0, PROBABILITIES[-2])
        upper = (ranked[-1 - cut] + shape.slack).clip(PROBABILITIES[1], 1)
        band = {"mean": curves.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(band).iloc[: len(at)].set_axis(pd.Index(at, name=name))

    def predict(self, X: Any, level: float = 0.95, observed: bool = False) -> pd.DataFrame:
        """The real system at these known inputs: the surrogate, plus any discrepancy.

        The columns are ``mean``, ``sd``, ``lower`` and ``upper``, under each output or quantile
        that was observed if there are several. ``observed=True`` adds the field's noise.
        """
        inversion, level = self._inversion, checks.level(level)
        unknown = [*inversion.inputs, *inversion.levels]
        runs = inversion.geometry.read(with_fixed(X, self._fixed), without=unknown)
        tables = np.empty((len(self._names), len(runs), len(COLUMNS)))
        some = np.unique(np.arange(_PREDICTIVE_DRAWS) * len(self._cases) // _PREDICTIVE_DRAWS)
        draws = [{name: self._posterior[name][s] for name in inversion.parts} for s in some]
        with blas_threads(1):
            for rows in tracked("Predicting", blocks(len(runs), max(64 // len(tables), 4))):
                tables[:, rows] = forecast(
                    inversion, draws, self._cases[some], runs.take(rows), level, observed=observed
                )
        self._warn_if_far(runs)
        columns = COLUMNS if self._is_single else pd.MultiIndex.from_product([self._names, COLUMNS])
        return pd.DataFrame(np.hstack(list(tables)), index=runs.index, columns=columns)

    def _is_category(self, name: Hashable) -> bool:
        return name in self._inversion.levels and name not in self._inversion.geometry.runs.numbers

    def _level_draws(self, name: Hashable, cases: np.ndarray) -> np.ndarray:
        levels = self._inversion.levels[name]
        places = np.array([levels.index(case[name]) for case in self._inversion.cases])[cases]
        return (
            np.eye(len(levels))[places]
            if self._is_category(name)
            else np.array(levels, float)[places, None]
        )

    def _dataset(self, draws: Values, chains: int) -> xr.Dataset:
        inversion, labels = self._inversion, self._inversion.geometry.labels
        coords: dict[str, Any] = {
            "probability": PROBABILITIES,
            "input": [
                str(labels[j]) for j in inversion.geometry.features_of(inversion.known.columns)
            ],
            "output": [own.name for own in inversion.outputs],
            "noisy_output": [own.name for own in inversion.outputs if own.estimated],
        }
        variables: dict[str, tuple[list[str], np.ndarray]] = {}
        for name, values in draws.items():
            label = name.value if isinstance(name, Extra) else str(name).replace("/", " per ")
            while label in (*variables, "chain", "draw", *coords):
                label += "_"
            values = values.reshape(chains, len(values) // chains, -1).copy()
            dims = {
                Extra.noise: "noisy_output",
                Extra.discrepancy_sd: "output",
                Extra.discrepancy_theta: "input",
            }
            dim = dims[name] if isinstance(name, Extra) else "probability"
            if self._is_category(name):
                dim = f"{label} level"
                coords[dim] = [*map(str, inversion.levels[name])]
            if values.shape[2] > 1 or (values.size and dim in ("input", f"{label} level")):
                variables[label] = ([dim], values)
            elif values.size:
                variables[label] = ([], values[..., 0])
        return dataset(variables, coords)

    def _warn(self) -> None:
        if inputs := [self._posterior[name] for name in self._inversion.inputs]:
            draws = np.hstack(inputs)
            draws = draws[:, np.ptp(draws, axis=0) > 0]
            remedy = "or, if separate values fit the data, a narrower prior"
            if draws.size:
                warn_if_unconverged(
                    draws.reshape(self._chains, -1, draws.shape[1]), self._statistics, remedy
                )
        for name, part in self._inversion.inputs.items():
            after, before = self._posterior[name], self._prior[name]
            low, high = np.quantile(before, [_EDGE, 1 - _EDGE], axis=0)
            middle = np.median(after, axis=0)
            cornered = isinstance(part, Blend) and part.is_cornered(middle, after.std(axis=0))
            if cornered or np.mean((middle < low) | (middle > high)) > 0.5:
                checks.warn(
                    f"The data push {name!r} against a bound of its prior. Widen the prior, or "
                    "allow for the simulator's error with discrepancy=True."
                )
            elif max(map(_information, after.T, before.T)) < _UNINFORMED:
                checks.warn(
                    f"The data say almost nothing about {name!r}: its posterior is about as wide "
                    "as its prior. Observe where it matters more, or add training runs."
                )
        self._warn_if_far(self._inversion.known)

    def _warn_if_far(self, known: Runs) -> None:
        inversion = self._inversion
        middles = {
            name: part.cell(np.median(self._posterior[name], axis=0))
            for name, part in inversion.inputs.items()
        }
        table = with_fixed(
            known.frame(), middles | inversion.cases[np.bincount(self._cases).argmax()]
        )
        inversion.geometry.warn_if_far(inversion.geometry.read(table))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        chains = describe_chains(self._statistics)
        return f"Calibration on {len(self._inversion.known)} observations: {chains}\n{table}"


def with_fixed(X: Any, fixed: dict[Hashable, Any]) -> pd.DataFrame:
    table = as_frame(X).copy()
    for name, value in fixed.items():
        table[name] = [value] * len(table)
    return table


def unknowns(result: Calibration) -> dict[Hashable, tuple[np.ndarray, np.ndarray, Any]]:
    """Each unknown input's draws from the prior and the posterior, and its levels if it has few.

    A number is one column. A distribution has one for each quantile, and a category for each level.
    """
    levels = result._inversion.levels
    names = [*result._inversion.inputs, *levels]
    return {
        name: (result._prior[name], result._posterior[name], levels.get(name)) for name in names
    }


def _information(posterior: np.ndarray, prior: np.ndarray) -> float:
    """The Kullback-Leibler divergence between two samples, over the prior's deciles."""
    deciles = np.searchsorted(np.quantile(prior, np.arange(1, 10) / 10), posterior)
    return float(rel_entr(np.bincount(deciles) / len(posterior), 0.1).sum())
