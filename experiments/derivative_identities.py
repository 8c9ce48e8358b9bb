"""The derivative by the strength of an added term, against first-order perturbation theory.

The reference is an expectation value or a Born integral, by a quadrature of our own. Where the
solver gives no exact wavefunction, it is a difference of plain calls at a tighter tolerance. Either
comes with its own uncertainty, and a derivative is wrong only if it is off by more than that too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import legendre

from .checks import TOL, Random, between
from .posing import (
    NATURAL,
    Answer,
    Formula,
    Model,
    Verdict,
    answer,
    describe,
    numbers,
    refusal,
    solve,
    timed,
)
from .random_models import gaussian
from .value_identities import fenced, on_grid_of, other_units

#: A first derivative is within this share of its own scale.
_ALLOWED = 1000 * TOL
#: The added terms are of order 1. Where the wave misses one, this much is only round-off.
_NEGLIGIBLE = 1e-16
_NODES, _WEIGHTS = legendre.leggauss(12)


class _Term(NamedTuple):
    shape: Formula
    #: 1, or a positive definite matrix. The term then has one sign, and ⟨|dV|⟩ is ⟨dV⟩.
    matrix: Any = 1.0
    #: The place and width of a narrow term.
    peak: tuple[float, float] | None = None
    #: Beyond this radius, the term is negligible.
    reach: float = np.inf
    #: The sign of a strength other than 0, chosen so that no level is lost.
    sign: float = -1.0


class _Reference(NamedTuple):
    slopes: np.ndarray
    scale: float
    uncertainty: float


def _term(model: Model, rng: Random) -> _Term:
    kind, radial = rng.integers(3), model.family not in ("line", "periodic")
    levels, place = model.solver == "bound_states", round(rng.uniform(*model.heart), 2)
    compact = model.solver in ("poles", "elastic", "resonances")
    if kind == 0 or compact and (kind == 1 or not radial or model.has_channels):
        # This is three times as wide as the narrowest feature that the manual vouches for.
        interval = np.ptp(model.ends) if np.isfinite(model.ends).all() else np.ptp(model.extent)
        width = float(f"{max(between(rng, 0.02, 0.2), abs(place) / 300, interval / 1300):.2g}")
        term = _Term(gaussian(place, width), peak=(place, width), reach=place + 7 * width)
    elif model.family == "periodic":
        term = _Term(Formula(f"1 + cos({2 * kind} * x + {place})"))
    elif kind == 2 and radial:
        # A Coulomb tail changes the very definition of a scattering length, so that is screened.
        if levels or model.solver == "phase_shifts" and rng.random() < 0.4:
            term = _Term(Formula("1 / x"))
        else:
            term = _Term(Formula("exp(-x) / x"), reach=36.0)
    else:
        size = round(between(rng, 2, 12), 1)
        options = [
            _Term(Formula(f"(1 + ((x - {place}) / {size})**2)**-3")),
            _Term(Formula(f"exp(-x / {size})"), reach=36 * size)
            if radial
            else _Term(gaussian(place, 2 * size)),
        ]
        if levels:
            options.append(_Term(Formula(f"((x - {place}) / 30)**2"), sign=1.0))
            options += [_Term(Formula(f"(1 + (x - {place})**2)**-0.5"))] * (not radial)
        term = options[rng.integers(len(options))]
    if model.has_channels:
        # A tail that is 1/r or does not end must be diagonal.
        vector = rng.normal(size=len(model.l)) * (term.reach < np.inf)
        term = term._replace(matrix=np.eye(len(vector)) + np.outer(vector, vector) / len(vector))
    return term


def _with(model: Model, term: _Term, strength: Any) -> Model:
    return model.plus(strength * term.matrix, term.shape)


def _mesh(model: Model, term: _Term, span: tuple[float, float], step: float) -> Any:
    """Gauss points and weights, on panels that close in on the left end and on a narrow term."""
    edges = [np.arange(*span, step), span, model.jumps, span[0] + step * 0.5 ** np.arange(30)]
    if term.peak:
        edges.append(term.peak[0] + term.peak[1] * step * np.arange(-8 / step, 8 / step))
    edges = np.unique(np.clip(np.concatenate(edges), *span))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def _integral(plain: Answer, term: _Term) -> _Reference | None:
    """⟨dV⟩ for a level, or dS = -2i·S·∫dV·u²/(kinetic·k) for a wave of unit amplitude."""
    model = plain.model
    if model.solver == "bands":
        span = model.ends
    elif model.solver == "bound_states":
        span = model.generous
    elif model.solver == "phase_shifts" and plain.values.shape[1] == 2:
        span = (model.ends[0], min(model.ends[1], term.reach))
        # Where a power tail is folded in, the wavefunction is only approximate.
        if span[1] == np.inf or model.tail and model.ends[1] == np.inf and not term.peak:
            return None
    else:
        return None

    def mean(step: float) -> float:
        x, weights = _mesh(model, term, span, step)
        u = np.asarray(timed(plain.result.wavefunction, x))[0].reshape(len(x), -1)
        density = (u.conj() * (u @ np.atleast_2d(term.matrix))).sum(axis=1).real
        total = weights @ (term.shape(x) * density)
        if model.solver == "phase_shifts":
            return -total / np.sqrt(model.kinetic * model.at[0])
        return total / (weights @ (model.medium(x)[1] * (abs(u) ** 2).sum(axis=1)))

    coarse, fine = mean(0.5), mean(0.3)
    factor = 2j * plain.values[0, 0] if model.solver == "phase_shifts" else 1
    return _Reference(np.array([factor * fine]), abs(factor * fine), abs(factor * (fine - coarse)))


def _differences(model: Model, term: _Term, strength: float, plain: Answer) -> Iterator[_Reference]:
    """Central differences, each more careful than the last. Breakpoints mark a narrow term."""
    model, columns = fenced(model, *term.peak) if term.peak else model, _columns(plain)
    size = plain.scale[0, columns].max()

    def slope(step: float, tol: float) -> np.ndarray:
        up, down = (answer(_with(model, term, strength + x), tol=tol) for x in (step, -step))
        return (up.values - down.values)[0, columns] / (2 * step)

    pilot = slope(1e-4, TOL)
    yield _Reference(pilot, abs(pilot).max(), np.inf)
    if not np.isfinite(pilot).all():
        return
    # An amplitude's allowance is summed over all its partial waves, and so is no measure of it.
    natural = abs(plain.values).max() if model.solver == "elastic" else size
    step = min(0.02, 2e-3 * natural / (abs(pilot).max() + 1e-300))
    for tol, h in ((1e-10, step), (1e-11, step / 4), (1e-12, step)):
        near, far = slope(h, tol), slope(2 * h, tol)
        best = (4 * near - far) / 3
        yield _Reference(best, abs(best).max(), np.inf)
        change = abs((4 * far - slope(4 * h, tol)) / 3 - best).max()
        yield _Reference(best, abs(best).max(), change / 5 + 1.5 * tol * size / h)


def _columns(plain: Answer) -> slice:
    """δ says no more than S does, and an effective range need not have a derivative."""
    return slice(1 if plain.model.solver in ("phase_shifts", "scattering_length") else None)


def _references(model: Model, term: _Term, strength: float, plain: Answer) -> Iterator[_Reference]:
    """One with an infinite uncertainty can confirm a derivative, but never refute it."""
    if (integral := _integral(plain, term)) is None:
        yield from _differences(model, term, strength, plain)
        return
    yield integral._replace(uncertainty=np.inf)
    if model.solver != "phase_shifts":
        # Levels that coincide share a mean of their derivatives.
        n = model.at[0]
        around = answer(replace(plain.model, at=np.array([n + 1, abs(n - 1)])))
        if (abs(around.values - plain.values) < 100 * TOL * plain.scale).any():
            return
    marked = fenced(plain.model, *term.peak) if term.peak else plain.model
    if not (tight := answer(marked, tol=1e-11)).status.any():
        second = _integral(tight, term)
        change = abs(second.slopes - integral.slopes).max()
        yield second._replace(uncertainty=second.uncertainty + change)


def _derivative(identity: str, posed: Answer, rng: Random) -> list[Verdict]:
    # Differentiation refuses a jump that is not a breakpoint, as the manual says.
    model = replace(
        posed.model, at=posed.model.at[[rng.integers(len(posed.model.at))]], listed=True
    )
    term = _term(model, rng)
    sizes = [0.0, 0.0, between(rng, 1e-14, 1e-6), between(rng, 1e-3, 0.03)]
    strength = term.sign * float(rng.choice(sizes)) + 0.0
    frame = other_units(rng) if rng.random() < 0.25 else NATURAL
    mode: Callable[..., Any] = (jax.jacfwd, jax.grad)[rng.integers(2)]
    # With many parameters the strength is a sum, in which their changes cancel.
    shares = np.ones(1) if rng.random() < 0.65 else np.resize([1.0, -1.0, 0.5, -0.5], 20)
    change = (
        f"{mode.__name__} by {len(shares)} parameters of q * {term.shape} at q = {strength!r}, "
        f"for {model.at[0]}, with the matrix {term.matrix}, in {describe(frame)}"
    )
    plain = answer(_with(model, term, strength))
    framed = plain if frame is NATURAL else answer(plain.model, frame)
    if status := max(plain.status[0], framed.status[0]):
        return [refusal(identity, status, f"The plain call fails before {change}")]
    options = {} if identity == "derivative" else on_grid_of(framed)
    columns = _columns(plain)
    mixture = np.exp(2j * np.pi * rng.random(plain.values[0, columns].size))
    mixture = (
        mixture / len(mixture) if np.iscomplexobj(plain.values) else mixture.real / len(mixture)
    )

    def scalar(parameters: Any) -> Any:
        own = _with(model, term, parameters @ shares)
        return (
            numbers(plain.model, frame, solve(own, frame, **options))[0, columns] @ mixture
        ).real

    function = jax.jit(mode(scalar)) if identity == "jit-derivative" else mode(scalar)
    found = np.asarray(timed(function, strength * np.eye(len(shares))[0])) / shares
    if np.isnan(found).any():
        outcome = "refused" if identity == "derivative" else "right"
        return [Verdict(identity, outcome, "the derivative is NaN", change)]
    verdict = Verdict(identity, "open", "there is no sound reference", change)
    for reference in _references(model, term, strength, plain):
        expected = (reference.slopes @ mixture).real
        error, allowed = abs(found - expected).max(), _ALLOWED * reference.scale + _NEGLIGIBLE
        summary = f"{found[0]:.10g} for {expected:.10g}, {error / allowed:.3g} times the allowance"
        detail = f"{change}\n{summary}\nThe reference is within {reference.uncertainty:.2g}."
        if error <= allowed:
            return [Verdict(identity, "right", summary, detail)]
        if error > allowed + 2 * reference.uncertainty:
            return [Verdict(identity, "silent", summary, detail)]
        if np.isfinite(error):
            verdict = Verdict(identity, "open", summary, detail)
    return [verdict]


def on_chosen_grid(posed: Answer, rng: Random) -> list[Verdict]:
    """The derivative exists, so NaN is a refusal."""
    return _derivative("derivative", posed, rng)


def on_given_grid(posed: Answer, rng: Random) -> list[Verdict]:
    """The grid of a plain call may know nothing of the term, so NaN is fair."""
    return _derivative("grid-derivative", posed, rng)


def under_jit(posed: Answer, rng: Random) -> list[Verdict]:
    return _derivative("jit-derivative", posed, rng)
