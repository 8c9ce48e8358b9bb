"""`fit`: run an optimiser, keep the model's grids valid, and judge the outcome."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core import fitting_mode
from .._core.arrays import as_float, on_host, require_x64, staging
from .._core.status import SolveError, warn
from . import parameters
from .objective import Objective, Point, Target, covariance, pressed, standardise
from .optimizers import Search, levenberg_marquardt, with_optax
from .result import Fit

#: How often the grids may be chosen anew.
_REGRIDS = 5


@contextmanager
def _progress(wanted: bool | None, total: int | None) -> Iterator[Callable[[int, float], None]]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted):
        yield lambda steps, chi2: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ipywidgets")
        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Compiling", total=total)
            yield lambda steps, chi2: bar.update(
                task, completed=steps, description=f"step {steps}, chi2 = {chi2:.6g}"
            )


def _target(start: np.ndarray, data: ArrayLike, sigma: ArrayLike) -> Target:
    values, errors = as_float(data, "data", allow_complex=True), as_float(sigma, "sigma")
    if not values.size or not np.isfinite(values).all():
        raise ValueError("data must be finite numbers, and at least one. Leave out missing points.")
    if not (np.isfinite(errors) & (errors > 0)).all():
        raise ValueError("sigma must be positive and finite.")
    try:
        return Target(start, values, np.broadcast_to(errors, values.shape))
    except ValueError:
        raise ValueError(f"sigma has shape {errors.shape}, but data has {values.shape}.") from None


def _checked(
    objective: Objective, x: np.ndarray, target: Target
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The prediction with every tolerance checked, and the grids that its solvers chose."""
    with fitting_mode.noting() as grids:
        prediction = np.asarray(objective.model(objective.params(x, target)))
    if prediction.shape != target.data.shape:
        raise ValueError(
            f"The model returns shape {prediction.shape}, but data has {target.data.shape}."
        )
    if not np.isfinite(prediction).all():
        raise SolveError(
            "The model returns NaN. Outside jit, its solvers raise an error that names the cause."
        )
    return prediction, tuple(grids)


def _optimise(
    minimise: Callable[..., Any], search: Search, x: np.ndarray
) -> tuple[Point, Any, int, bool, list[str]]:
    """The best point, the prediction there, the steps, whether they converged, and any problems."""
    target, steps = search.target, 0
    prediction, grids = _checked(search.objective, x, target)
    for regrids_left in range(_REGRIDS, -1, -1):
        used, left = grids, search.max_steps - steps
        round_ = search._replace(objective=replace(search.objective, grids=used), max_steps=left)
        point, taken, converged = minimise(round_, x, standardise(prediction, target))
        moved, x, steps = not np.array_equal(x, point.x), point.x, steps + taken
        try:
            prediction, grids = _checked(search.objective, x, target)
        except SolveError as error:
            problem = (
                "At the solution the model fails, or its grid no longer meets tol. Choose the grid "
                f"again at these parameters, or leave grid= out, and refit. {error}"
            )
            return point, np.full(target.data.shape, np.nan), steps, converged, [problem]
        drift = np.sum((standardise(prediction, target) - point.residuals) ** 2)
        settled = drift <= 1e-8 * point.chi2 / len(point.residuals) + search.floor(1e-8)
        if (
            grids == used
            or (settled and (converged or not moved))
            or steps >= search.max_steps
            or not regrids_left
        ):
            return point, prediction, steps, converged and (settled or grids == used), []
    raise AssertionError("unreachable")


def _listed(names: np.ndarray) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)


def fit(
    model: Callable[[Any], ArrayLike],
    params: Any,
    data: ArrayLike,
    sigma: ArrayLike = 1.0,
    *,
    optimizer: Any = None,
    fixed: Sequence[str | int] = (),
    bounds: Mapping[str | int, tuple[float | None, float | None]] | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise χ² = Σ |(model(params) - data)/sigma|², with exact derivatives.

    Solvers in the model need no `grid`: theirs are chosen at the start, and again at the solution.
    A step on which a solver fails is rejected. Whatever casts doubt on the outcome is a
    `SolveWarning`, and is listed in the result's `problems`. The covariance is (JᵀJ)⁻¹, and takes
    `sigma` at its word.

    Args:
        model: A JAX function from `params` to an array of the shape of `data`.
        params: The start: any pytree of real or complex numbers, such as a built-in potential.
        data, sigma: The measurements, and their standard errors, which broadcast to them.
        optimizer: An optax optimiser, in place of Levenberg–Marquardt.
        fixed: Names, as in the result's `names`. "terms[0]" stands for all that lies within it.
        bounds: (low, high) by name, with None for no limit.
        max_steps: By default 500, or 2000 with an optax optimiser.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.

    >>> def levels(well):
    ...     return jn.bound_states(jn.Radial(well, 15.0), [0, 5, 10]).energy
    >>> data = levels(jn.potentials.WoodsSaxon(strength=-52.0))
    >>> result = jn.fit(levels, jn.potentials.WoodsSaxon(), data, fixed=["radius", "diffuseness"])
    >>> print(f"{result.params.strength:.5f}")
    -52.00000
    """
    require_x64()
    if staging() or not on_host(params, data, sigma):
        raise ValueError("fit needs concrete values, and cannot run under jit, vmap or grad.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError("optimizer must be None or an optax optimiser, such as optax.adam(0.01).")
    layout, start = parameters.flatten(params)
    free = parameters.free_entries(layout, fixed)
    low, high = (limit[free] for limit in parameters.limits(layout, start, bounds or {}))
    target = _target(start, data, sigma)
    objective = Objective(model, layout, tuple(np.flatnonzero(free).tolist()), ())
    minimise = levenberg_marquardt if optimizer is None else partial(with_optax, optimizer)
    most = (500 if optimizer is None else 2000) if max_steps is None else max_steps
    with _progress(progress, None if optimizer is None else most) as show:
        search = Search(objective, target, low, high, most, show)
        point, prediction, steps, converged, problems = _optimise(minimise, search, start[free])

    matrix, names = np.zeros((len(start), len(start))), np.array(layout.names)[free]
    matrix[np.ix_(free, free)], loose = covariance(point.jacobian)
    if not converged:
        problems.append(
            f"The fit did not converge in {steps} steps. Raise max_steps, or start from other "
            "values."
        )
    if loose.any():
        problems.append(
            f"The fit is degenerate: the data do not determine {_listed(names[loose])}. Fix some "
            "parameters, or add data."
        )
    if (held := pressed(point, low, high)).any():
        problems.append(
            f"The fit is held by the bounds of {_listed(names[held])}, which the standard errors "
            "ignore."
        )
    for problem in problems:
        warn(problem)
    values = start.copy()
    values[free] = point.x
    chi2 = np.sum(standardise(prediction, target) ** 2)
    return Fit(
        layout.build(jnp.asarray(values)),
        jnp.asarray(chi2 if np.isfinite(chi2) else point.chi2),
        jnp.asarray(matrix),
        layout.build(jnp.asarray(np.sqrt(np.diag(matrix)))),
        jnp.asarray(prediction),
        jnp.asarray(target.data),
        jnp.asarray(target.sigma),
        jnp.asarray(values),
        layout.names,
        len(point.residuals) - len(point.x),
        steps,
        bool(converged),
        tuple(problems),
    )
