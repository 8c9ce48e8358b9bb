"""One physical problem, and the many ways in which a user may write it down.

A `Model` is the physics, with the question that is asked of it. A `Frame` is a choice of units,
origin, zero of energy and basis. `answer` solves a model in a frame and converts the result back,
so that any two frames must give the same numbers.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxnumerov as jn

from .checks import TOL

#: The processor time of each call that was made for the current problem.
DURATIONS: ContextVar[list[float]] = ContextVar("durations")


def library(x: Any) -> Any:
    return jnp if isinstance(x, jax.Array) else np


class Formula:
    """A function of x that is written as text, so that a problem can print itself."""

    def __init__(self, text: str) -> None:
        self.text, self._code = text, compile(text, "<formula>", "eval")

    def __call__(self, x: Any) -> Any:
        names = {name: getattr(library(x), name) for name in self._code.co_names if name != "x"}
        with np.errstate(all="ignore"):
            return eval(self._code, {**names, "x": x})

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False)
class Model:
    #: "radial", "line", "periodic", "coupled" or "rotor".
    family: str
    #: Pairs of a strength and a shape. The strength is a matrix if there are several channels.
    terms: tuple[tuple[Any, Formula], ...]
    #: All features lie in this interval. Only the tail lies beyond.
    extent: tuple[float, float]
    ends: tuple[float, float] = (0.0, np.inf)
    #: Where the wave is large, so that an added term matters.
    heart: tuple[float, float] = (0.5, 3.0)
    #: The width of the narrowest feature.
    finest: float = 0.5
    #: The tail is at most strength/xᵖ, apart from `coulomb`/x. This is (strength, p).
    tail: tuple[float, float] | None = None
    kinetic: float | Formula = 1.0
    weight: Formula | None = None
    coulomb: float = 0.0
    jumps: tuple[float, ...] = ()
    #: Whether the solver is told of the jumps.
    listed: bool = True
    left: Any = "wall"
    right: Any = "wall"
    singular: bool = False
    l: Any = 0
    thresholds: Any = None
    #: The Legendre terms, levels and J of a rotor, of which `terms` is the block.
    rotor: Any = None
    #: Whether channels are given as a function with matrix values, and not as a list.
    dense: bool = False
    #: The solver's name, and its energies, guesses or indices.
    solver: str = ""
    at: Any = None
    phase: float = 0.0
    method: str = "cpm"
    #: The ends that a user would leave out, and finite ones that change far less than `tol`.
    default: tuple[float, float] | None = None
    generous: tuple[float, float] | None = None

    @property
    def has_channels(self) -> bool:
        return self.thresholds is not None

    def potential(self, x: Any) -> Any:
        if self.has_channels:
            return sum(shape(x)[..., None, None] * matrix for matrix, shape in self.terms)
        return sum(strength * shape(x) for strength, shape in self.terms)

    def medium(self, x: Any) -> tuple[Any, Any]:
        """The kinetic coefficient and the weight."""
        kinetic = self.kinetic(x) if callable(self.kinetic) else self.kinetic + 0 * x
        return kinetic, self.weight(x) if self.weight else 1 + 0 * x

    def plus(self, strength: Any, shape: Formula) -> "Model":
        return replace(self, terms=(*self.terms, (strength, shape)), rotor=None)


@dataclass(frozen=True, eq=False)
class Frame:
    #: The numbers that stand for the model's units of length and energy.
    length: float = 1.0
    energy: float = 1.0
    #: What is added to x and to all energies, in the model's units.
    shift: float = 0.0
    zero: float = 0.0
    #: A factor on the kinetic coefficient. This alone changes the physics.
    lightness: float = 1.0
    as_coupled: bool = False
    #: An orthogonal matrix, whose columns are the new channels.
    basis: Any = None


NATURAL = Frame()


def describe(item: Any) -> str:
    """The fields of a model or a frame that do not have their default."""
    with np.printoptions(precision=17, linewidth=100):
        pairs = ((x.name, repr(getattr(item, x.name)), repr(x.default)) for x in fields(item))
        own = ", ".join(f"{name}={value}" for name, value, usual in pairs if value != usual)
    return f"{type(item).__name__}({own})"


def _problem(model: Model, frame: Frame) -> Any:
    length, energy, origin = frame.length, frame.energy, frame.shift * frame.length

    def converted(function: Callable[[Any], Any], unit: float) -> Callable[[Any], Any]:
        return lambda x: unit * function((x - origin) / length)

    def lifted(x: Any) -> Any:
        v = model.potential(x)
        return v + frame.zero * (model.weight(x) if model.weight else 1) if frame.zero else v

    low, high = (origin + length * end for end in model.ends)
    unit = energy * length**2 * frame.lightness
    kinetic = converted(model.kinetic, unit) if callable(model.kinetic) else unit * model.kinetic
    points = [origin + length * x for x in model.jumps if model.listed]
    if model.family == "periodic":
        period = length * model.ends[1]
        points = sorted(x % period for x in points)
        return jn.Periodic(converted(lifted, energy), period, kinetic=kinetic, breakpoints=points)
    common: Any = {"kinetic": kinetic, "breakpoints": sorted(x for x in points if low < x < high)}
    if model.family == "line":
        left, right = (
            end if end == "wall" else (end[0] * energy * length, end[1])
            for end in (model.left, model.right)
        )
        weight = model.weight and converted(model.weight, 1.0)
        v = converted(lifted, energy)
        return jn.Line(v, low, high, weight=weight, left=left, right=right, **common)
    common |= {"r_min": low, "coulomb": model.coulomb * energy * length if high < np.inf else 0.0}
    if frame.as_coupled:
        terms = [(np.eye(1), converted(model.potential, energy))]
        return jn.Coupled(terms, high, l=[model.l], thresholds=frame.zero * energy, **common)
    if model.family == "radial":
        return jn.Radial(converted(lifted, energy), high, **common)
    if model.rotor and frame.basis is None:
        shapes, levels, total = model.rotor
        shapes = {order: converted(shape, energy) for order, shape in shapes.items()}
        levels = {j: energy * (level + frame.zero) for j, level in levels.items()}
        return jn.Rotor(shapes, levels, high, **common).channels(total)
    l, thresholds, terms = model.l, model.thresholds, model.terms
    if frame.basis is not None:
        turn = frame.basis
        main = abs(turn).argmax(axis=0)
        terms = [(turn.T @ matrix @ turn, shape) for matrix, shape in terms]
        terms = [((matrix + matrix.T) / 2, shape) for matrix, shape in terms]
        l, thresholds = l[main], thresholds[main]
    pairs = [(matrix, converted(shape, energy)) for matrix, shape in terms]
    v = (lambda r: sum(f(r)[..., None, None] * a for a, f in pairs)) if model.dense else pairs
    return jn.Coupled(v, high, l=l, thresholds=energy * (thresholds + frame.zero), **common)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    start = time.process_time()
    try:
        return jax.block_until_ready(function(*arguments, **options))
    finally:
        DURATIONS.get([]).append(time.process_time() - start)


def solve(model: Model, frame: Frame = NATURAL, **options: Any) -> Any:
    """The solver's own result, in the frame's units."""
    problem, solver = _problem(model, frame), model.solver
    options["throw"] = False
    if not (model.has_channels or frame.as_coupled):
        options["method"] = model.method
    if isinstance(problem, jn.Radial) and solver not in ("scattering_length", "elastic"):
        options["l"] = model.l
    if solver == "scattering_length":
        channel = model.at[0] if frame.basis is None else abs(frame.basis[model.at[0]]).argmax()
        return jn.scattering_length(problem, int(channel), **options)
    if solver == "bands":
        return jn.bands(problem, model.at, model.phase, **options)
    if solver == "bound_states":
        return jn.bound_states(problem, model.at, **options)
    if solver == "elastic":
        options["angles"] = np.array([0.5, 1.4, 2.6])
    if solver == "phase_shifts" and frame.as_coupled:
        solver = "s_matrix"
    return getattr(jn, solver)(problem, frame.energy * (model.at + frame.zero), **options)


def _wavenumbers(model: Model) -> np.ndarray:
    """At the two ends of a line, or NaN where that is closed."""
    x = np.clip(model.ends, -1e9, 1e9)
    kinetic, weight = model.medium(x)
    square = (model.at[:, None] * weight - model.potential(x)) / kinetic
    return np.sqrt(np.where(square > 0, square, np.nan)).T


def numbers(model: Model, frame: Frame, result: Any) -> Any:
    """A row for each element, in the model's own frame. The result may be traced."""

    def field(name: str) -> Any:
        value = getattr(result, name)
        return value if isinstance(value, jax.core.Tracer) else np.asarray(value)

    if model.solver == "scattering_length":
        columns = [field("length") / frame.length, field("effective_range") / frame.length]
    elif model.solver == "transmission":
        left, right = _wavenumbers(model)
        columns = [field("probability"), field("r") * np.exp(-2j * left * frame.shift)]
        if np.isfinite(right).all():
            columns.append(field("t") * np.exp(1j * (right - left) * frame.shift))
    elif model.solver == "elastic":
        columns = [field("differential") ** 0.5 / frame.length]
    elif model.solver == "phase_shifts":
        real = np.isrealobj(model.potential(np.ones(1)))
        columns = [field("s_matrix"), *([field("delta")] if real and not frame.as_coupled else [])]
    elif model.solver == "s_matrix":
        s = field("s_matrix")
        columns = [s if frame.basis is None else frame.basis @ s @ frame.basis.T]
    else:
        columns = [field("energy") / frame.energy - frame.zero]
    return library(columns[0]).concatenate([x.reshape(len(model.at), -1) for x in columns], axis=1)


class Answer(NamedTuple):
    model: Model
    frame: Frame
    result: Any
    values: np.ndarray
    status: np.ndarray
    #: What `tol` is relative to. For levels, `level_scale` may be larger.
    scale: np.ndarray


def read(model: Model, frame: Frame, result: Any) -> Answer:
    values = numbers(model, frame, result)
    status = np.asarray(result.status).reshape(len(model.at), -1).max(axis=1)
    scale = np.ones(values.shape)
    if model.solver == "scattering_length":
        scale = abs(values)
    elif model.solver == "elastic":
        # Each element of S adds (2l + 1)·tol/2k to the error of the amplitude.
        waves = max(result.s_matrix.shape) + 10
        scale *= waves**2 / (2 * np.sqrt(model.at[:, None] / model.kinetic))
    elif model.solver in ("bound_states", "bands", "poles", "resonances"):
        scale = abs(values + frame.zero)
    if model.solver == "bands":
        kinetic = model.medium(np.linspace(*model.ends, 50))[0].max()
        scale = np.maximum(scale, kinetic / model.ends[1] ** 2)
    return Answer(model, frame, result, values, status, scale)


def answer(model: Model, frame: Frame = NATURAL, **options: Any) -> Answer:
    return read(model, frame, timed(solve, model, frame, **options))


def level_scale(levels: Answer) -> np.ndarray:
    """The mean kinetic energy, or 3% of the spacing of levels where the manual allows that.

    The first is the derivative of a level by the logarithm of the kinetic coefficient.
    """
    model = levels.model
    lighter = answer(model, replace(levels.frame, lightness=1.0001))
    scale = abs(lighter.values - levels.values) / 1e-4
    plain_ends = model.left == model.right == "wall" and not model.singular
    if callable(model.kinetic) or model.weight or not plain_ends:
        for n in (model.at + 1, abs(model.at - 1)):
            other = answer(replace(model, at=n), levels.frame)
            scale = np.fmax(scale, 0.03 * abs(other.values - levels.values))
    return np.nan_to_num(scale)


class Verdict(NamedTuple):
    identity: str
    #: "right", "silent", "refused", "slow", "crashed", or "open" if the survey cannot tell.
    outcome: str
    summary: str = ""
    #: What was changed, and both values.
    detail: str = ""


def refusal(identity: str, status: int, detail: str = "") -> Verdict:
    return Verdict(identity, "refused", jn.Status(int(status)).name, detail)


def compare(
    identity: str, first: Answer, second: Answer, change: str, may_refuse: bool = False
) -> list[Verdict]:
    """Two results that are each within `tol` differ by at most the sum of their allowances.

    A column after the first may be NaN, as the manual says of an effective range.
    """
    shared = slice(min(first.values.shape[1], second.values.shape[1]))
    gap = abs(first.values[:, shared] - second.values[:, shared])
    if first.model.solver == "scattering_length":
        gap[:, 1:] = np.nan_to_num(gap[:, 1:])

    def excess(least: Any) -> np.ndarray:
        allowed = sum(np.fmax(x.scale[:, shared], least) for x in (first, second))
        return (gap / (TOL * allowed)).max(axis=1)

    ratios = excess(1e-300)
    if first.model.solver == "bound_states" and (ratios > 1).any():
        ratios = excess(level_scale(first))
    verdicts = []
    for i, ratio in enumerate(ratios):
        with np.printoptions(precision=14):
            detail = f"{change}\nelement {i}: {first.values[i]}\n  against: {second.values[i]}"
        if second.status[i]:
            fair = Verdict(identity, "right", "not ok, which is fair", detail)
            verdicts.append(fair if may_refuse else refusal(identity, second.status[i], detail))
        elif first.status[i]:
            verdicts.append(Verdict(identity, "open", "there is nothing to compare with", detail))
        else:
            outcome = "right" if ratio <= 1 else "silent"
            verdicts.append(Verdict(identity, outcome, f"{ratio:.3g} times the allowance", detail))
    return verdicts
