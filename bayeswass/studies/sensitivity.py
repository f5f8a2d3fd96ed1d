"""Sobol indices of a fit, with the surrogate's uncertainty."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.stats import qmc, sobol_indices

from ..inputs.columns import objects
from ..inputs.geometry import Geometry
from ..inputs.runs import Runs
from ..models.aliases import AnyFit
from ..prediction.ensemble import Ensemble
from ..prediction.joint_ensemble import JointEnsemble
from ..prediction.protocols import chance_of_failure, predictors_of
from ..spaces.parts import Choice, Integer, Interval, from_unit
from ..spaces.space import Space
from ..support import checks
from ..support.aliases import Table
from ..support.progress import progress, tracked
from ..support.threads import blocks, parallel
from .field_data import some_outputs

_SURFACES = 256
_ANCHORS = 256
_POINTS, _MOST_VALUES = 4096, 3 * 10**8
_NOTABLE_FAILURES = 0.05


def sobol(
    fit: AnyFit,
    population: Space | Table,
    seed: checks.Seed = None,
    *,
    n: int = _POINTS,
    level: float = 0.95,
    progressbar: bool = True,
) -> pd.DataFrame:
    """First-order and total Sobol indices; a distribution input counts as one factor.

    The indices are estimated on 256 random surfaces from the fit. Their mean is reported, with an
    interval that also resamples the Monte Carlo points.

    Parameters
    ----------
    population : Space or DataFrame
        Inputs vary as in `Space.sample`, or as the table's columns do, each on its own.
    n : int
        Monte Carlo points, rounded up to a power of two. With five inputs and one output the limit
        is 131,072; it falls as they and the components grow.

    Returns
    -------
    DataFrame
        A row for each input: ``first`` and ``total``, each with its ``_lower`` and ``_upper``.
        With several outputs there is one for each output and input. A distribution's are those of
        nine quantiles, weighted by their variances. With ``missing="failed"``,
        ``attrs["failing_share"]`` is the share of the population that fails.
    """
    level, rng = checks.level(level), np.random.default_rng(seed)
    predictors = predictors_of(fit)
    names = some_outputs(predictors)
    ensembles = [predictors.by_output[name].ensemble() for name in names]
    terms = len(JointEnsemble(ensembles).terms)
    room = _MOST_VALUES // (terms * (len(predictors.geometry.inputs) + 2) * _SURFACES)
    n = checks.count(n, "n", 64, most=1 << max(room, _POINTS).bit_length() - 1)
    n = 1 << (n - 1).bit_length()
    a, b = _samples(predictors.geometry, population, n, rng)
    swaps = [[], list(a.columns), *([name] for name in a.columns)]
    # The outputs of one block share their components, and so their sample paths.
    by_block = {id(ensemble.terms[0].fitted): ensemble for ensemble in ensembles}
    by_term = {
        key: _latent_values(ensemble, a, b, swaps, rng, show=progressbar)
        for key, ensemble in by_block.items()
    }
    bootstrap = rng.integers(n, size=(1, _SURFACES, n))
    results: list[np.ndarray] = []
    variances = []
    for name, ensemble in tracked("Estimating indices", [*zip(names, ensembles)], progressbar):
        if not np.ptp(predictors.by_output[name].y):  # There is no variance to share out.
            results.append(np.zeros((2, 2, _SURFACES, len(a.columns))))
            variances.append(1e-300)
            continue
        f = ensemble.combine(by_term[id(ensemble.terms[0].fitted)])
        if ensemble.link:
            f = np.array(
                [ensemble.mean_response(values, a.mixed(b, swap)) for values, swap in zip(f, swaps)]
            )
        results.append(np.array([_indices(f), _indices(np.take_along_axis(f, bootstrap, axis=2))]))
        variances.append(f[0].var(axis=1).mean() + 1e-300)
    if predictors.is_distribution:
        results = [np.average(results, axis=0, weights=variances)]
    tables = [_table(plain, varied, a, level) for plain, varied in results]
    table = tables[0]
    if not (predictors.is_single or predictors.is_distribution):
        table = pd.concat(dict(zip(names, tables)), names=["output"])
    if (p_fail := chance_of_failure(predictors.by_output.values(), a)) is not None:
        table.attrs["failing_share"] = share = float(p_fail.mean())
        if share > _NOTABLE_FAILURES:
            checks.warn(
                f"About {share:.0%} of these runs fail. The indices count the fit's extrapolation "
                "there; to leave it out, give a population that stays clear of the failures."
            )
    return table


def _table(plain: np.ndarray, varied: np.ndarray, a: Runs, level: float) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for name, estimates, resampled in zip(("first", "total"), plain, varied):
        lower, upper = np.quantile(resampled, [(1 - level) / 2, (1 + level) / 2], axis=0)
        mean = estimates.mean(axis=0)
        columns |= {name: mean, f"{name}_lower": np.fmin(lower, mean)}
        columns[f"{name}_upper"] = np.fmax(upper, mean)
    return pd.DataFrame(columns, index=pd.Index(list(a.columns), name="input")).clip(0, 1)


def _indices(f: np.ndarray) -> np.ndarray:
    """Shape (2, surfaces, inputs): the first-order ones, and the total ones."""
    arguments = {"f_A": f[0].copy(), "f_B": f[1].copy(), "f_AB": f[2:].copy()}
    result = sobol_indices(func=arguments, n=f.shape[2])
    return np.reshape([result.first_order, result.total_order], (2, _SURFACES, -1))


def _samples(
    geometry: Geometry, population: Space | Table, n: int, rng: np.random.Generator
) -> list[Runs]:
    """Two independent quasi-random tables. Each input's pool is sorted, which evens it out."""
    pool = geometry.read(population.sample(n, rng) if isinstance(population, Space) else population)
    if len(pool) < 2:
        raise ValueError("The population needs at least two rows.")
    unit = qmc.Sobol(2 * len(pool.columns), rng=rng).random(n).T.reshape(2, -1, n)
    tables: list[dict[Hashable, object]] = [{}, {}]
    for j, name in enumerate(pool.columns):
        values = pool[name][np.argsort(pool.kinds[name].locate(pool[name]), kind="stable")]
        part = population[name] if isinstance(population, Space) else None
        if isinstance(part, Choice):
            values = objects(part.levels)
        for table, u in zip(tables, unit[:, j]):
            if isinstance(part, Interval | Integer):
                table[name] = from_unit(part, u)
            else:
                table[name] = values[(u * len(values)).astype(int)]
    return [geometry.read(table) for table in tables]


def _latent_values(
    ensemble: Ensemble, a: Runs, b: Runs, swaps: list[list], rng: np.random.Generator, *, show: bool
) -> np.ndarray:
    """Shape (terms, swaps, surfaces, points): on a, with each list of inputs taken from b."""
    geometry = ensemble.geometry
    surfaces = ensemble.sample_paths(_SURFACES, a.take(slice(_ANCHORS)), rng)
    out = np.empty((len(surfaces), len(swaps), _SURFACES, len(a)))
    far, chunks = np.zeros((len(a.columns), len(a)), dtype=bool), blocks(len(a), 256)

    def fill(rows: slice) -> None:
        far[:, rows] = geometry.far(geometry.from_training(a.take(rows)))
        for k, paths in enumerate(surfaces):
            for i, f in enumerate(paths.crossed(a.take(rows), b.take(rows), swaps)):
                out[k, i, :, rows] = f
        advance()

    with progress("Drawing surfaces", len(chunks), show) as advance:
        parallel(fill, chunks)
    geometry.warn_if_far(a, far)
    return out
