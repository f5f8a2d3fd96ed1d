"""NUTS, by nutpie, on any log density with a gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..support import checks
from ..support.progress import progress
from ..support.threads import blas_threads, blocks, cores, parallel
from . import compat, jumps
from .bends import Bent, is_skewed
from .diagnostics import dataset
from .modes import Density, climb
from .peaks import Peak, Stack, separate

# ArviZ's name for each statistic, and nutpie's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "lp": "logp",
}
_REPORT_EVERY = 20
_CLOSE, _FAIR, _POOR = 0.5, 0.35, 0.2  # Shares of accepted jumps.
_LEAST_PILOT = 300  # Draws, in all chains.
_DISAGREEMENT = 1.1  # An R-hat at which chains may have strayed into modes that were not known.


@dataclass(frozen=True, kw_only=True)
class Settings:
    draws: int
    chains: int
    tune: int
    target_accept: float = 0.8
    progressbar: bool = False
    depth: int = 10  # Of the tree of steps.

    may_jump: bool = False  # Whether Metropolis jumps alone may serve, if they mix well.
    label: str = "Sampling"

    def showing(self, progressbar: bool, label: str) -> "Settings":
        return replace(self, progressbar=progressbar, label=label)

    def __post_init__(self) -> None:
        checks.count(self.draws, "draws", least=8)
        checks.count(self.chains, "chains")
        checks.count(self.tune, "tune", least=10)
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


def run(
    density: Density,
    modes: list[np.ndarray],
    settings: Settings,
    rng: np.random.Generator,
    *,
    widest: float,
    threads: bool,
) -> tuple[np.ndarray, xr.Dataset]:
    """Draws of shape (chains, draws, dimensions), and the sampler's statistics.

    The sampler moves in coordinates that are whitened by the curvature at each of the ``modes``;
    see `peaks`. The statistics' attribute ``unvisited`` is the share of the mass that seems missed.

    Parameters
    ----------
    widest
        The largest standard deviation that any direction could plausibly have.
    threads
        False suits a density so quick that chains would only queue for the GIL.
    """
    with blas_threads(1):
        peaks = separate(density, modes, widest=widest)
    stack = Stack(density, peaks)
    z, statistics = _draw(stack, settings, rng, threads=threads)
    if statistics.pop("disagreed"):
        more = _more_peaks(density, peaks, stack, z, widest)
        if len(more) > len(peaks):
            stack = Stack(density, more)
            z, statistics = _draw(stack, settings, rng, threads=threads)
            del statistics["disagreed"]

    lp, jumped = statistics["lp"], statistics["jumped"]
    kinetic = statistics["energy"] + lp
    points = np.reshape([*map(stack.point, np.concatenate(z))], z.shape)
    if len(stack) > 1:
        points, lp, which = _unstack(stack, z, rng, threads=threads)
        jumped[:, 1:] |= which[:, 1:] != which[:, :-1]
    statistics |= {"lp": lp, "energy": kinetic - lp, "jumped": jumped}
    result = dataset({name: ((), values) for name, values in statistics.items()}, {})
    return points, result.assign_attrs(unvisited=stack.unvisited(np.concatenate(points)))


def _draw(
    stack: Stack, settings: Settings, rng: np.random.Generator, *, threads: bool
) -> tuple[np.ndarray, dict[str, Any]]:
    """NUTS, straightened by `bends` and followed by `jumps` where they help; or jumps alone."""
    size, total = len(stack.frame), settings.chains * (settings.tune + settings.draws)
    with progress(settings.label, total, show=settings.progressbar, at_once=True) as advance:
        drawn = None
        if settings.may_jump:
            drawn = _by_jumps(stack, settings, _CLOSE, rng, advance, threads=threads)
        if drawn:
            return drawn
        density: Any = stack
        with blas_threads(1):
            has_pilot = settings.chains * (settings.tune // 2) >= _LEAST_PILOT
            has_pilot = has_pilot and (
                settings.may_jump
                or len(stack) > 1
                or is_skewed(stack, np.linalg.inv(stack.frame).T)
            )
        if has_pilot:
            density = _straightened(stack, settings, rng, advance, threads=threads)
            settings = replace(settings, tune=max(settings.tune // 3, 10))
            if settings.may_jump:
                drawn = _by_jumps(density, settings, _FAIR, rng, advance, threads=threads)
            if not drawn:
                settings = _shortened(density, settings, rng, threads=threads)
        z, own = drawn or _by_nuts(density, size, settings, rng, advance, threads=threads)
    if has_pilot:
        z, log_jacobian = density.unbend(z)
        own |= {"lp": own["lp"] - log_jacobian, "energy": own["energy"] + log_jacobian}
    return z, own


def _straightened(
    stack: Stack,
    settings: Settings,
    rng: np.random.Generator,
    advance: Callable[[float], None],
    *,
    threads: bool,
) -> Bent:
    """By a pilot sample."""
    size, draws, tune = len(stack.frame), settings.tune // 2, max(settings.tune // 6, 10)
    brief = replace(settings, draws=draws, tune=tune, depth=_depth(size))
    pilot, report = _chains(stack, size, brief, rng, advance, threads=threads)
    if not jumps.mixed(pilot):
        jumps.mix(stack.value, pilot, report["lp"], rng, threads=threads)
    return Bent(stack, stack.frame, np.concatenate(pilot))


def _shortened(
    density: Bent, settings: Settings, rng: np.random.Generator, *, threads: bool
) -> Settings:
    """Where `jumps.mix` travels further than long trajectories, the steps may be few."""
    size = len(density.frame)
    if not jumps.can_mix(settings.chains * settings.draws, size):
        return settings
    if jumps.acceptance(density.value, size, rng, threads=threads) > _POOR:
        return replace(settings, depth=2, target_accept=max(settings.target_accept, 0.9))
    return replace(settings, depth=_depth(size))


def _depth(size: int) -> int:
    """With more dimensions jumps help less, and trajectories must be longer.

    In 18 dimensions a depth of 2 seems twice as fast, but leaves the posterior 5% too narrow.
    """
    return 3 if size <= 12 else 4 if size <= 20 else Settings.depth


def _by_nuts(
    density: Any,
    size: int,
    settings: Settings,
    rng: np.random.Generator,
    advance: Callable[[float], None],
    *,
    threads: bool,
) -> tuple[np.ndarray, dict[str, Any]]:
    z, own = _chains(density, size, settings, rng, advance, threads=threads)
    lp, jumped, disagreed = own["lp"], np.zeros(z.shape[:2], dtype=bool), False
    kinetic = own["energy"] + lp
    if settings.depth == 2 or not jumps.mixed(z):
        disagreed = compat.convergence(z)[1].max() > _DISAGREEMENT
        jumped = jumps.mix(density.value, z, lp, rng, threads=threads)
        if not jumps.mixed(z):  # The draws that have moved shape a better proposal.
            jumped |= jumps.mix(density.value, z, lp, rng, threads=threads)
    return z, own | {"energy": kinetic - lp, "jumped": jumped, "disagreed": disagreed}


def _by_jumps(
    density: Any,
    settings: Settings,
    least: float,
    rng: np.random.Generator,
    advance: Callable[[float], None],
    *,
    threads: bool,
) -> tuple[np.ndarray, dict[str, Any]] | None:
    """None unless this ``least`` share of the offers is accepted, and the chains then mix well."""
    size = len(density.frame)
    if (accepted := jumps.acceptance(density.value, size, rng, threads=threads)) < least:
        return None
    shape, steps = (settings.chains, settings.draws, size), int(np.ceil(0.85 / accepted))
    z, lp = jumps.chains(density.value, shape, steps, rng, advance, threads=threads)
    if not jumps.mixed(z):
        return None
    none = np.zeros(lp.shape, dtype=np.uint64)
    energy = rng.chisquare(size, lp.shape) / 2 - lp  # As if each point had a fresh momentum.
    own = {
        "diverging": none > 0,
        "energy": energy,
        "n_steps": none,
        "step_size": 0.0 * none,
        "tree_depth": none,
    }
    return z, own | {"lp": lp, "jumped": none == 0, "disagreed": False}


def _more_peaks(
    density: Density, peaks: list[Peak], stack: Stack, z: np.ndarray, widest: float
) -> list[Peak]:
    """Climb from the middle and the end of each chain."""
    starts = np.concatenate(z[:, [z.shape[1] // 2, -1]])
    bounds = np.tile([-np.inf, np.inf], (z.shape[2], 1))
    with blas_threads(1):
        found = [climb(density, stack.unstack(x, 0.5)[0], bounds, 10).vector for x in starts]
        return separate(density, [peak.centre for peak in peaks] + found, widest=widest)


def _unstack(
    stack: Stack, z: np.ndarray, rng: np.random.Generator, *, threads: bool
) -> tuple[np.ndarray, ...]:
    """`Stack.unstack` for every draw."""
    flat = np.concatenate(z)
    uniform = rng.random(len(flat))
    parts = parallel(
        lambda rows: [*map(stack.unstack, flat[rows], uniform[rows])],
        blocks(len(flat), 64),
        worth=threads,
    )
    columns = map(np.array, zip(*(row for part in parts for row in part)))
    return tuple(column.reshape(*z.shape[:2], *column.shape[1:]) for column in columns)


def _chains(
    density: Density,
    size: int,
    settings: Settings,
    rng: np.random.Generator,
    advance: Callable[[float], None],
    *,
    threads: bool,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Run nutpie on a density that is roughly standard normal."""
    import nutpie

    with blas_threads(1):
        sampler = nutpie.sample(
            _as_model(density, size, advance),
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(settings.chains, cores()) if threads else 1,
            seed=int(rng.integers(1, 2**62)),
            target_accept=settings.target_accept,
            maxdepth=settings.depth,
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
    x = _column(points, "x", settings.draws).reshape(settings.chains, settings.draws, size)
    return x, {name: _column(reports, key, settings.draws) for name, key in _STATISTICS.items()}


def _as_model(density: Density, size: int, advance: Callable[[float], None]) -> Any:
    """The density as nutpie takes it. Each chain's recorder also reports its progress."""
    from nutpie.compiled_pyfunc import from_pyfunc

    def make_recorder(*seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        seen = 0

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            nonlocal seen
            seen += 1
            if seen % _REPORT_EVERY == 0:
                advance(_REPORT_EVERY)
            return {"x": x}

        return record

    return from_pyfunc(
        ndim=size,
        make_logp_fn=lambda: density,
        make_expand_fn=make_recorder,
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(size,)],
        expanded_names=["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1.5, 1.5, size),
    )


def _column(chains: list[Any], name: str, draws: int) -> np.ndarray:
    """One column of each chain's Arrow batch, without the tuning."""
    import pyarrow

    arrays = [pyarrow.array(batch.column(name))[-draws:] for batch in chains]
    flat = [array.flatten() if name == "x" else array for array in arrays]
    return np.array([array.to_numpy(zero_copy_only=False) for array in flat])
