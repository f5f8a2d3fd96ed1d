"""Priors as plain data, so that the common ones need no PyMC to evaluate or to save."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..support.messages import listing

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# By parameter, a PyMC distribution or "flat".
Priors: TypeAlias = (
    "Mapping[str, TensorVariable | Literal['flat'] | Prior] | Literal['flat'] | None"
)

DIMENSIONS = {
    "theta": ["input"],
    "beta": ["regressor"],
    "gamma": ["knot"],
    "sigma2": [],
    "noise": [],
    "alpha_scale": ["alpha"],
    "alpha_decay": ["alpha"],
}
NAMES = tuple(DIMENSIONS)
SHRINKAGE = ("alpha_scale", "alpha_decay")
COEFFICIENTS = ("beta", "gamma")

# A positive value's log density, as the a, b, c, m, w of `kriging.marginal_likelihood`.
_POSITIVE: dict[str, Callable[..., tuple[float, ...]]] = {
    "LogNormal": lambda mu, sigma: (-1, 0, 0, mu, 1 / sigma),
    "log": lambda mu, sigma: (0, 0, 0, mu, 1 / sigma),
    "Gamma": lambda alpha, beta: (alpha - 1, beta, 1, 0, 0),
    "InverseGamma": lambda alpha, beta: (-alpha - 1, beta, -1, 0, 0),
    "HalfNormal": lambda sigma: (0, 0.5 / sigma**2, 2, 0, 0),
}


class Prior(NamedTuple):
    """A PyMC family and its arguments, or one of five other kinds.

    "flat" is improper. "scaled" is the default for coefficients: see `coefficients`. "learned" is
    that with a scale and a decay that are parameters themselves. "log" is a normal prior on the
    logarithm; unlike a wide LogNormal, it does not pull the mode toward zero.
    "other" is any further PyMC distribution, which ``dist`` holds.
    """

    family: str
    arguments: dict[str, Any]
    dist: TensorVariable | None = None

    def table(self, size: int, jacobian: bool) -> np.ndarray:
        """Rows for `kriging.marginal_likelihood`; zeros for "other", which PyMC evaluates."""
        rows = np.zeros((5, size))
        if self.family in _POSITIVE:
            arguments = {name: np.asarray(value) for name, value in self.arguments.items()}
            for row, value in zip(rows, _POSITIVE[self.family](**arguments)):
                row[:] = value
        if jacobian and self.family not in ("log", "other"):
            rows[0] += 1
        return rows.T


FLAT, LEARNED = Prior("flat", {}), Prior("learned", {})


def defaults(
    mean_squared: np.ndarray, prior_offsets: np.ndarray, y_scale: float
) -> dict[str, Prior]:
    """From those attributes of the `Geometry`, and the scale of the response."""
    return {
        "theta": Prior(
            "log",
            {
                "mu": -np.log(mean_squared) - prior_offsets,
                "sigma": np.minimum(4 + prior_offsets / 3, 7),
            },
        ),
        "beta": Prior("scaled", {"scale": 5.0}),
        "gamma": Prior("scaled", {"scale": 1.0, "decay": 2.0}),
        "sigma2": Prior("log", {"mu": 2 * np.log(y_scale), "sigma": 4.0}),
        "noise": Prior("HalfNormal", {"sigma": y_scale}),
        "alpha_scale": Prior("log", {"mu": -4.0, "sigma": 5.0}),
        "alpha_decay": Prior("log", {"mu": np.log(2), "sigma": 0.5}),
    }


def resolve(given: Priors, fallback: dict[str, Prior], sizes: dict[str, int]) -> dict[str, Prior]:
    """A prior for each parameter that the model has, or all the mistakes at once."""
    if given is None:
        given = {}
    elif isinstance(given, str) and given == "flat":
        given = {name: FLAT for name in NAMES if name != "gamma" or not sizes["alpha_scale"]}
        given = {name: prior for name, prior in given.items() if sizes[name]}
    if not isinstance(given, Mapping):
        raise TypeError(f"priors must be 'flat' or a dict with keys among {listing(NAMES)}.")
    priors, mistakes = {name: fallback[name] for name in NAMES if sizes[name]}, []
    if sizes["alpha_scale"]:
        priors["gamma"] = LEARNED
    for name, value in given.items():
        try:
            if name not in NAMES:
                raise ValueError(f"there is no such parameter; use {listing(NAMES)}")
            if name == "gamma" and sizes["alpha_scale"] and not isinstance(value, Prior):
                raise ValueError(f"metric='learned' learns it; give priors to {listing(SHRINKAGE)}")
            if sizes[name]:
                priors[name] = _read(value, name, sizes[name])
            elif name == "noise" and not isinstance(value, str):
                raise ValueError("it needs noise='estimate'")
            elif name in SHRINKAGE and not isinstance(value, str):
                raise ValueError(
                    "it needs metric='learned', a distribution input and a linear trend"
                )
        except ValueError as error:
            mistakes.append(f"The prior for {name!r}: {error}.")
    if mistakes:
        raise ValueError("\n".join(mistakes))
    return priors


def _read(value: object, name: str, size: int) -> Prior:
    if isinstance(value, Prior):
        return value
    if isinstance(value, str) and value == "flat":
        return FLAT
    if getattr(value, "owner", None) is None:
        raise ValueError(f"expected 'flat' or one like pm.LogNormal.dist(0, 1), not {value!r}")
    from ..inference.pymc_priors import describe

    family, arguments = describe(value, size, scalar=not DIMENSIONS[name])
    known = ("Normal", "MvNormal") if name in COEFFICIENTS else _POSITIVE
    if family == "flat" or (family == "HalfFlat" and name not in COEFFICIENTS):
        return FLAT
    if family == "HalfFlat":
        raise ValueError("HalfFlat cannot be used for a coefficient; try a wide HalfNormal")
    return Prior(family, arguments) if family in known else Prior("other", {}, value)
