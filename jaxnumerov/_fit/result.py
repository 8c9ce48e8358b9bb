"""The result of a fit."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core.control import lenient

_LISTED = 12


class Fit(eqx.Module):
    """The result of `fit`. Print it for a summary.

    `params` and `stderr` are pytrees like the start. `covariance` and `correlation` are matrices
    over `names`, with zeros for fixed parameters. `residuals` is (data - prediction)/sigma.
    `ok` says that the fit converged and that `problems`, a tuple of messages, is empty.

    >>> x = np.arange(4.0)
    >>> result = jn.fit(lambda p: p["a"] * x + p["b"], {"a": 1.0, "b": 0.0}, 2 * x + 1)
    >>> result.names, result.dof, result.ok
    (('a', 'b'), 2, True)
    """

    params: Any
    chi2: Float[Array, ""]
    covariance: Float[Array, "p p"]
    stderr: Any
    prediction: Inexact[Array, "..."]
    data: Inexact[Array, "..."]
    sigma: Float[Array, "..."]
    _values: Float[Array, " p"]
    names: tuple[str, ...] = eqx.field(static=True)
    dof: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    problems: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> bool:
        return self.converged and not self.problems

    @property
    @lenient
    def residuals(self) -> Inexact[Array, "..."]:
        return jax.device_put(
            (np.asarray(self.data) - np.asarray(self.prediction)) / np.asarray(self.sigma)
        )

    @property
    def correlation(self) -> np.ndarray:
        errors = np.sqrt(np.diag(self.covariance))
        errors = np.where(errors > 0, errors, 1)
        with np.errstate(invalid="ignore"):
            return np.asarray(self.covariance) / np.outer(errors, errors)

    def summary(self) -> str:
        """χ², then each parameter with its standard error and correlations, then any problems.

        >>> print(jn.fit(lambda mean: mean * np.ones(4), 0.0, [1.0, 2.0, 3.0, 4.0]).summary())
        chi2 = 5 for 4 data and 3 degrees of freedom
        value            2.5 ± 0.5       correlations  1.00
        """
        lines = [
            f"chi2 = {self.chi2:.6g} for {np.isfinite(self.data).sum()} data and {self.dof} "
            "degrees of freedom"
        ]
        errors, correlation = np.sqrt(np.diag(self.covariance)), self.correlation
        free, width = np.flatnonzero(errors != 0), max(map(len, self.names))
        for i, name in enumerate(self.names[: 4 * _LISTED]):
            line = f"{name:<{width}} {np.asarray(self._values)[i]:14.8g} "
            line += f"± {errors[i]:<9.3g}" if errors[i] else "(fixed)"
            if errors[i] and len(free) <= _LISTED:
                line += " correlations " + " ".join(
                    f"{c:5.2f}" for c in correlation[i, free[free <= i]]
                )
            lines.append(line.rstrip())
        if (more := len(self.names) - 4 * _LISTED) > 0:
            lines.append(f"and {more} more parameters")
        return "\n".join([*lines, *self.problems])

    def __repr__(self) -> str:
        return self.summary()
