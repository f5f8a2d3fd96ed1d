"""Reading the PyMC distributions that users give as priors."""

import threading
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from . import compat

pm = compat.pymc()

# From the name and parameters of a random variable to a family of `priors.Prior`.
_FAMILIES: dict[str, Any] = {
    "lognormal": lambda mu, sigma: ("LogNormal", {"mu": mu, "sigma": sigma}),
    "gamma": lambda shape, scale: ("Gamma", {"alpha": shape, "beta": 1 / scale}),
    "exponential": lambda scale: ("Gamma", {"alpha": np.ones(()), "beta": 1 / scale}),
    "invgamma": lambda shape, scale: ("InverseGamma", {"alpha": shape, "beta": scale}),
    "halfnormal": lambda loc, sigma: ("HalfNormal", {"sigma": sigma}),
    "normal": lambda mu, sigma: ("Normal", {"mu": mu, "sigma": sigma}),
    "multivariate_normal": lambda mu, cov: ("MvNormal", {"mu": mu, "cov": cov}),
    "flat": lambda: ("flat", {}),
    "half_flat": lambda: ("HalfFlat", {}),
}


def _value(variable: Any) -> np.ndarray:
    return np.asarray(variable.eval(mode=pytensor.compile.Mode("py", None)), dtype=float)


def _shape(dist: Any) -> tuple[int, ...]:
    known = None not in dist.type.shape
    return dist.type.shape if known else tuple(_value(dist.shape).astype(int))


def describe(dist: Any, size: int) -> tuple[str, dict[str, np.ndarray]]:
    """The family and its arguments, if it is one of those that have a fast path."""
    op: Any = getattr(getattr(dist, "owner", None), "op", None)
    if not hasattr(op, "ndim_supp"):
        raise ValueError(f"expected a distribution like pm.LogNormal.dist(0, 1), not {dist!r}")
    if not dist.dtype.startswith("float"):
        raise ValueError("it must be continuous")
    if _shape(dist) not in ((), (1,), (size,)):
        raise ValueError(f"it has shape {_shape(dist)}, but there are {size} values")
    if (name := getattr(op, "name", None)) not in _FAMILIES:
        return "other", {}
    parameters = op.dist_params(dist.owner)
    if pm.pytensorf.rvs_in_graph(parameters):
        raise ValueError("its parameters must be numbers; for a hierarchy, use WassersteinKernel")
    with np.errstate(all="ignore"):
        family, arguments = _FAMILIES[name](*map(_value, parameters))
    for key, value in arguments.items():
        if not np.isfinite(value).all() or (key not in ("mu", "cov") and (value <= 0).any()):
            raise ValueError(f"its {key} cannot be {value}")
    return family, {k: v if v.size > 1 or k == "cov" else v.item() for k, v in arguments.items()}


def register(name: str, dist: Any, shape: tuple[int, ...], **options: Any) -> Any:
    """Put a copy of a distribution into the current model, repeated to fill ``shape``."""
    if dist is None:
        raise ValueError(
            f"This fit's prior for {name!r} was not saved with it. Give it again, as in "
            f"load(path, priors={{{name!r}: ...}})."
        )
    size = () if dist.owner.op.ndim_supp else shape
    copy = pm.distributions.shape_utils.change_dist_size(dist, size)
    return pm.modelcontext(None).register_rv(copy, name, **options)


class Unconstrained:
    """Any PyMC priors, side by side, as functions of one vector in PyMC's sampling coordinates."""

    def __init__(self, priors: dict[str, tuple[Any, int]], jacobian: bool) -> None:
        with pm.Model(model=None) as model:
            variables = [register(name, dist, (size,)) for name, (dist, size) in priors.items()]
        point = model.initial_point(random_seed=0)
        values = pt.concatenate([v.ravel() for v in model.replace_rvs_by_values(variables)])
        (values, logp), vector = pm.pytensorf.join_nonshared_inputs(
            point, [values, model.logp(jacobian=jacobian)], model.value_vars
        )
        self.start = np.concatenate([point[v.name].ravel() for v in model.value_vars])
        slope = pt.vector("slope")
        outputs = [logp, pytensor.grad(logp + (slope * values).sum(), vector)]
        self._values = pm.pytensorf.compile([vector], values)
        self._log_density = pm.pytensorf.compile([vector, slope], outputs)
        self._lock = threading.Lock()  # A compiled PyTensor function serves one caller at a time.

    def values(self, vector: np.ndarray) -> np.ndarray:
        with self._lock, np.errstate(all="ignore"):
            return self._values(vector)

    def log_density(self, vector: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior, and the gradient of it plus a term with this slope in the values."""
        with self._lock, np.errstate(all="ignore"):
            logp, gradient = self._log_density(vector, slope)
        return float(logp), gradient
