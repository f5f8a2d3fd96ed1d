"""NUTS, by nutpie, on any log density with a gradient; and what to tell the user about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .. import _checks
from .._runtime import blas_threads, cores, progress
from . import compat, jumps
from .optimise import Density

_STATISTICS = {name: name for name in ("diverging", "energy", "n_steps", "step_size")}
_STATISTICS |= {"tree_depth": "depth", "lp": "logp"}  # ArviZ's names, and nutpie's.
_REPORT_EVERY = 20


class Settings(NamedTuple):
    draws: int
    chains: int
    tune: int
    target_accept: float
    progressbar: bool

    def checked(self) -> "Settings":
        _checks.count(self.draws, "draws", 8)
        _checks.count(self.chains, "chains")
        _checks.count(self.tune, "tune", 10)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")
        return self


def laplace(density: Density, mode: np.ndarray, widest: float) -> np.ndarray:
    """A square root of the inverse curvature at the mode, no wider than ``widest`` anywhere."""
    root = np.eye(len(mode))
    for step in (1e-3, 0.5):  # The second pass measures over the width that the first found.
        with np.errstate(all="ignore"):
            slopes = [density(mode - step * a)[1] - density(mode + step * a)[1] for a in root.T]
        inverse = np.linalg.inv(root)
        curvature = np.nan_to_num(inverse.T @ np.array(slopes) / (2 * step), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = vectors / np.sqrt(np.maximum(np.abs(values), widest**-2))
    return root


def run(
    density: Density,
    modes: list[np.ndarray],
    widest: float,
    settings: Settings,
    rng: np.random.Generator,
    threads: bool,
) -> tuple[np.ndarray, xr.Dataset]:
    """Draws of shape (chains, draws, dimensions), and the sampler's statistics.

    The sampler moves in coordinates that `laplace` whitens at the first mode, which is the best.
    ``threads=False`` suits a density so quick that chains would only queue for the GIL.
    """
    import nutpie
    import pyarrow
    from nutpie.compiled_pyfunc import from_pyfunc

    with blas_threads(1):
        centre, root = modes[0], laplace(density, modes[0], widest)
    size, (draws, chains, tune, target_accept, show) = len(centre), settings

    def whitened(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(centre + root.dot(x))
        return value, gradient.dot(root)

    def first(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(-1.5, 1.5, size)

    def recorder(*seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        seen = 0

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            nonlocal seen
            if (seen := seen + 1) % _REPORT_EVERY == 0:
                advance(_REPORT_EVERY)
            return {"x": x}

        return record

    shapes = [np.dtype(float)], [(size,)], ["x"]
    model = from_pyfunc(size, lambda: whitened, recorder, *shapes, make_initial_point_fn=first)
    workers = min(chains, cores()) if threads else 1
    with (
        progress("Sampling", chains * (tune + draws), show, at_once=True) as advance,
        blas_threads(1),
    ):
        sampler = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=workers,
            seed=int(rng.integers(1, 2**62)),
            target_accept=target_accept,
            save_warmup=False,
            progress_bar=False,
            return_raw_trace=True,  # Converting all of it would take a fifth of the time.
            blocking=False,  # Otherwise an interrupt would return half a sample.
        )
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.abort()
            raise
    points, reports = trace.get_arrow_trace()

    def column(batches: list[Any], name: str) -> np.ndarray:
        arrays = [pyarrow.array(batch.column(name))[-draws:] for batch in batches]
        return np.array([(a.flatten() if name == "x" else a).to_numpy(False) for a in arrays])

    statistics = {name: column(reports, key) for name, key in _STATISTICS.items()}
    x = column(points, "x").reshape(chains, draws, size)
    others = np.linalg.solve(root, (modes - centre).T).T[1:]
    statistics["jumped"] = jumps.mix(
        lambda at: whitened(at)[0], x, statistics["lp"], others, rng, threads
    )
    return centre + x @ root.T, dataset({k: ((), v) for k, v in statistics.items()}, {})


def dataset(variables: dict[str, tuple[Any, np.ndarray]], coords: dict[str, Any]) -> xr.Dataset:
    """Draws by name, each with its dimensions after chain and draw."""
    data = xr.Dataset(
        {name: (("chain", "draw", *dims), x) for name, (dims, x) in variables.items()}
    )
    every = {"chain": range(data.sizes["chain"]), "draw": range(data.sizes["draw"]), **coords}
    return data.assign_coords({dim: every[str(dim)] for dim in data.dims})


def summarise(posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """A row for each scalar: moments, an equal-tailed interval, median, bulk ESS and R-hat."""
    labels, columns = [], []
    for name, array in posterior.items():
        entries = [label for dim in array.dims[2:] for label in array[dim].values]
        inner = [f"{name}[{k:.3g}]" if isinstance(k, float) else f"{name}[{k}]" for k in entries]
        labels += inner or [str(name)]
        columns.append(array.values.reshape(*array.shape[:2], -1))
    draws, tail = np.concatenate(columns, axis=2), (1 - _checks.level(level)) / 2
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=(0, 1))
    ess, r_hat = compat.convergence(draws)
    moments = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    rest = {"lower": lower, "upper": upper, "median": median, "ess_bulk": ess, "r_hat": r_hat}
    return pd.DataFrame(moments | rest, index=pd.Index(labels, name="parameter"))


def warn_if_unconverged(draws: np.ndarray, statistics: xr.Dataset, remedy: str) -> None:
    ess, r_hat = compat.convergence(draws)
    diverging = float(statistics["diverging"].mean())
    faults = [
        f"{diverging:.1%} of the draws diverged" * (diverging > 0.005),
        f"R-hat reaches {r_hat.max():.3f}" * bool(not r_hat.max() <= 1.01),
        f"the effective sample size is only {ess.min():.0f}" * bool(ess.min() < 100 * len(draws)),
    ]
    if any(faults):
        _checks.warn(
            f"The posterior may be unreliable: {', and '.join(filter(None, faults))}. Try more "
            f"draws, target_accept=0.95, {remedy}."
        )
