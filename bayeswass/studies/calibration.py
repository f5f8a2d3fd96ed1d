"""Learning a simulator's unknown inputs from field observations."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import rel_entr

from ..gp.predictive import COLUMNS
from ..inference import compat, nuts
from ..inference.diagnostics import dataset, summarise, warn_if_unconverged
from ..inputs.columns import aligned
from ..inputs.runs import Runs
from ..support import checks
from ..support.threads import blas_threads, blocks
from ..surrogates.field import Values
from ..surrogates.protocol import as_surrogate
from .forecast import forecast
from .inversion import Extra, Inversion, Observed
from .unknowns import PROBABILITIES, Shape

_MOST_OBSERVATIONS = 2000
_PRIOR_DRAWS = 4000
_PREDICTIVE_DRAWS = 400
_UNINFORMED = 0.06  # Nats from prior to posterior; about a quarter off a normal prior's sd.
_EDGE = 0.02  # The share of the prior that counts as each of its ends.


def calibrate(
    fit: Any,
    X: pd.DataFrame | None,
    y: Any,
    unknown: Mapping[Any, Any],
    noise: Any = "estimate",
    seed: checks.Seed = None,
    *,
    discrepancy: bool | float = False,
    surrogate_error: bool = True,
    draws: int = 1000,
    chains: int = 4,
    tune: int = 300,
    target_accept: float = 0.9,
    progressbar: bool = True,
) -> Calibration:
    """Sample the posterior of a fit's unknown inputs. The fit itself learns nothing from the field.

    Parameters
    ----------
    X, y
        The known inputs of each observation (None if there are none), and the observations.
    unknown : dict
        For a numeric input an `Interval` or a PyMC distribution; for a distribution input a
        `DistributionSpace`. Each unknown has the same value in every observation.
    noise : "estimate", number, array or None
        The standard deviation of the observations. If it is not stated and the fit's noise varies
        or is transformed, each observation also carries the noise of one run of the simulator.
    discrepancy : bool or float
        Add Kennedy and O'Hagan's Gaussian process for what the simulator gets wrong. A number is
        the scale of the half-normal prior on its sd; True takes a quarter of the training runs' sd.
    surrogate_error : bool
        False treats the surrogate's mean as the simulator, to show what that would cost.
    """
    settings = nuts.Settings(
        draws=draws, chains=chains, tune=tune, target_accept=target_accept, progressbar=progressbar
    )
    surrogate, rng = as_surrogate(fit), np.random.default_rng(seed)
    training = surrogate.geometry.runs
    if not isinstance(unknown, Mapping) or not unknown:
        raise ValueError("unknown must be a dict such as {'x': Interval(0, 1)}.")
    if strangers := [name for name in unknown if name not in training.columns]:
        raise ValueError(
            f"The fit has no input {checks.listing(strangers)}; it has "
            f"{checks.listing(training.columns)}."
        )
    if not isinstance(discrepancy, Real) or not 0 <= float(discrepancy) < np.inf:
        raise ValueError(f"discrepancy must be True, False or a scale, not {discrepancy!r}.")
    y = [y] if np.ndim(y) == 0 else y
    if X is None:
        X = pd.DataFrame(index=pd.Series(checks.unmasked(y)).index)
    known = surrogate.geometry.read(X, without=unknown)
    if not 0 < len(known) <= _MOST_OBSERVATIONS:
        raise ValueError(f"Give from 1 to {_MOST_OBSERVATIONS:,} observations, not {len(known):,}.")
    observed = aligned(y, known.index, "y")
    inversion = Inversion(
        [Observed(surrogate, observed, noise)],
        known,
        unknown,
        discrepancy=discrepancy,
        surrogate_error=bool(surrogate_error),
    )

    with blas_threads(1):
        modes = inversion.modes(rng)
    threads = len(inversion.outputs[0].ensemble) * len(training) * len(known) > 5000
    vectors, statistics = nuts.run(inversion, modes, settings, rng, widest=1.0, threads=threads)
    result = Calibration(inversion, observed, vectors, statistics, rng)
    remedy = "or, if separate values fit the data, a narrower prior"
    warn_if_unconverged(result._input_draws(), statistics, remedy)
    result._warn()
    return result


def _evenly(count: int) -> np.ndarray:
    return np.unique(np.arange(_PREDICTIVE_DRAWS) * count // _PREDICTIVE_DRAWS)


def _information(posterior: np.ndarray, prior: np.ndarray) -> float:
    """The Kullback-Leibler divergence between two samples, over the prior's deciles."""
    deciles = np.searchsorted(np.quantile(prior, np.arange(1, 10) / 10), posterior)
    return float(rel_entr(np.bincount(deciles) / len(posterior), 0.1).sum())


class Calibration:
    """What `calibrate` returns.

    Attributes
    ----------
    idata
        ArviZ's container, whose ``posterior`` and ``prior`` hold each unknown under its own name.
        A distribution is held as its quantiles, along the dimension ``probability``.
    """

    def __init__(
        self,
        inversion: Inversion,
        observed: np.ndarray,
        vectors: np.ndarray,
        statistics: xr.Dataset,
        rng: np.random.Generator,
    ) -> None:
        self._inversion, self._chains = inversion, len(vectors)
        values = [inversion.values(vector) for vector in vectors.reshape(-1, vectors.shape[2])]
        self._posterior = {name: np.array([v[name] for v in values]) for name in inversion.parts}
        self._prior = {name: part.draw(_PRIOR_DRAWS, rng) for name, part in inversion.parts.items()}
        self.idata = compat.inference_data(
            {
                "posterior": self._dataset(self._posterior, self._chains),
                "prior": self._dataset(self._prior, 1),
                "sample_stats": statistics,
                "observed_data": xr.Dataset({"y": ("observation", observed)}),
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
        if not isinstance(shape, Shape):
            raise ValueError(f"{name!r} is not one of this calibration's unknown distributions.")
        grid = np.linspace(shape.space.low, shape.space.high, 101)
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
        lower, upper = (
            ranked[cut].clip(max=PROBABILITIES[-2]),
            ranked[-1 - cut].clip(PROBABILITIES[1]),
        )
        band = {"mean": curves.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(band).iloc[: len(at)].set_axis(pd.Index(at, name=name))

    def predict(self, X: Any, level: float = 0.95, observed: bool = False) -> pd.DataFrame:
        """The real system at these known inputs: the surrogate, plus any discrepancy.

        The columns are those of a fit's ``predict``. ``observed=True`` adds the field's noise.
        """
        inversion, level = self._inversion, checks.level(level)
        runs = inversion.geometry.read(X, without=inversion.inputs)
        tables = np.empty((len(inversion.outputs), len(runs), len(COLUMNS)))
        draws = {name: own[_evenly(len(own))] for name, own in self._posterior.items()}
        with blas_threads(1):
            for rows in blocks(len(runs), max(64 // len(tables), 4)):
                tables[:, rows] = forecast(
                    inversion, draws, runs.take(rows), level, observed=observed
                )
        self._warn_if_far(runs)
        return pd.DataFrame(tables[0], index=runs.index, columns=COLUMNS)

    def _dataset(self, draws: Values, chains: int) -> xr.Dataset:
        inversion = self._inversion
        variables: dict[str, tuple[list[str], np.ndarray]] = {}
        for name, values in draws.items():
            label = name.value if isinstance(name, Extra) else str(name).replace("/", " per ")
            while label in (*variables, "chain", "draw", "probability", "input"):
                label += "_"
            values = values.reshape(chains, len(values) // chains, -1).copy()
            if name in inversion.inputs and values.shape[2] > 1:
                variables[label] = (["probability"], values)
            elif name is not Extra.discrepancy_theta:
                variables[label] = ([], values[..., 0])
            elif values.size:
                variables[label] = (["input"], values)
        labels = inversion.geometry.labels
        inputs = [str(labels[j]) for j in inversion.geometry.parts_of(inversion.known.columns)]
        return dataset(variables, {"probability": PROBABILITIES, "input": inputs})

    def _input_draws(self) -> np.ndarray:
        draws = np.hstack([self._posterior[name] for name in self._inversion.inputs])
        return draws.reshape(self._chains, -1, draws.shape[1])

    def _warn(self) -> None:
        for name in self._inversion.inputs:
            after, before = self._posterior[name], self._prior[name]
            low, high = np.quantile(before, [_EDGE, 1 - _EDGE], axis=0)
            middle = np.median(after, axis=0)
            if np.mean((middle < low) | (middle > high)) > 0.5:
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
        inversion, table = self._inversion, known.frame()
        for name, part in inversion.inputs.items():
            table[name] = [part.cell(np.median(self._posterior[name], axis=0))] * len(table)
        inversion.geometry.warn_if_far(inversion.geometry.read(table))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"Calibration on {len(self._inversion.known)} observations\n{table}"


def unknowns(result: Calibration) -> dict[Hashable, tuple[np.ndarray, np.ndarray]]:
    """Each unknown input's draws from the prior and the posterior: a column, or quantiles."""
    return {
        name: (result._prior[name], result._posterior[name]) for name in result._inversion.inputs
    }
