"""Changes to a problem that must leave its answer as it is.

Each identity takes the answer to a problem as it was posed, and gives a verdict on each element.
"""

from dataclasses import replace

import jax
import numpy as np
from scipy import stats

from .checks import Random, between
from .posing import (
    NATURAL,
    Answer,
    Formula,
    Frame,
    Model,
    Verdict,
    answer,
    compare,
    describe,
    read,
    refusal,
    solve,
    timed,
)
from .random_models import gaussian


def _in_frame(identity: str, posed: Answer, frame: Frame) -> list[Verdict]:
    return compare(identity, posed, answer(posed.model, frame), describe(frame))


def other_units(rng: Random) -> Frame:
    """Half are as near as Å is to nm, and half as far as SI is from atomic units."""
    length, energy = between(rng, *((0.01, 100) if rng.random() < 0.5 else (1e-20, 1e8)), 2)
    return Frame(length=float(length), energy=float(energy))


def units(posed: Answer, rng: Random) -> list[Verdict]:
    return _in_frame("units", posed, other_units(rng))


def shift(posed: Answer, rng: Random) -> list[Verdict]:
    """No feature ends up narrower than 1/600 of its distance from 0."""
    model = posed.model
    farthest = 3 if model.singular or model.family == "periodic" else 300 * model.finest
    distance = float(rng.choice([-1, 1]) * between(rng, farthest / 30, farthest))
    return _in_frame("shift", posed, Frame(shift=distance))


def has_free_zero(model: Model) -> bool:
    """Beyond a finite `r_max`, the waves of one channel have V = 0.

    The manual also says that a limit other than 0 hides a power from the scattering length.
    """
    if model.family != "radial" or model.solver == "bound_states":
        return True
    return model.ends[1] == np.inf and not (model.tail and model.solver == "scattering_length")


def zero(posed: Answer, rng: Random) -> list[Verdict]:
    return _in_frame("zero", posed, Frame(zero=float(rng.choice([-1, 1]) * between(rng, 0.3, 30))))


def has_generous_ends(model: Model) -> bool:
    return model.generous != model.default and model.ends in (model.generous, model.default)


def ends(posed: Answer, rng: Random) -> list[Verdict]:
    model = posed.model
    other = model.default if model.ends == model.generous else model.generous
    return compare("ends", posed, answer(replace(model, ends=other)), f"ends={other}")


def fits_one_channel(model: Model) -> bool:
    """Coupled channels have no cross section, root of δ - π/2 or Coulomb-modified length."""
    length = model.solver == "scattering_length" and not model.coulomb
    shared = length or model.solver in ("phase_shifts", "bound_states", "poles")
    return model.family == "radial" and shared


def as_coupled(posed: Answer, rng: Random) -> list[Verdict]:
    return _in_frame("as-coupled", posed, Frame(as_coupled=True))


def rotation(posed: Answer, rng: Random) -> list[Verdict]:
    """Channels that share l and a threshold are mixed, and all change their order and signs.

    For levels between generous ends, the thresholds become part of V, so that all channels with
    one l can be mixed.
    """
    model = posed.model
    size = len(model.l)
    if model.solver == "bound_states" and model.ends == model.generous:
        model = model.plus(np.diag(model.thresholds), Formula("1 + 0 * x"))
        model = replace(model, thresholds=np.zeros(size))
    basis, labels = np.eye(size), list(zip(model.l, model.thresholds, strict=True))
    for label in sorted(set(labels)):
        group = [i for i in range(size) if labels[i] == label]
        if len(group) > 1:
            basis[np.ix_(group, group)] = stats.ortho_group.rvs(len(group), random_state=rng)
    frame = Frame(basis=basis[:, rng.permutation(size)] * rng.choice([-1, 1], size))
    return compare("rotation", posed, answer(model, frame), describe(frame))


def fenced(model: Model, place: float, width: float) -> Model:
    """With breakpoints across a Gaussian, so that no solver can overlook it."""
    points = [float(x) for x in place + width * np.array([-3, 0, 3])]
    if model.family == "periodic" or model.solver == "poles":
        return model
    return replace(model, jumps=(*model.jumps, *points), listed=True)


def reused_grid(posed: Answer, rng: Random) -> list[Verdict]:
    """A well moves a little, or far beyond the old features. The old grid is right or not ok."""
    model, width = posed.model, round(rng.uniform(0.6, 1.2), 2)
    start = round(rng.uniform(*model.heart), 2)
    place = start + between(rng, 0.003, 1)
    rooted = model.solver in ("poles", "resonances")
    if rooted:
        width = 0.3
    elif model.solver != "elastic" and rng.random() < 0.6:
        side = int(model.ends[0] > -np.inf or rng.random() < 0.5)
        place = model.extent[side] + (2 * side - 1) * between(rng, 3, 150)
        if not model.ends[0] < place < model.ends[1]:
            place = rng.uniform(start, model.ends[1] - min(20, (model.ends[1] - start) / 2))
    depth = -float(between(rng, 0.01, 0.1) if rooted else between(rng, 0.3, 30))
    strength = depth * np.eye(len(model.l)) if model.has_channels else depth
    place = round(float(place), 4)
    before, after = (model.plus(strength, gaussian(x, width)) for x in (start, place))
    change = f"{depth} * {gaussian(start, width)} is added, and moves to {place}"
    first = answer(before)
    if first.status.any():
        return [refusal("reused-grid", first.status.max(), change)]
    fresh, reused = answer(fenced(after, place, width)), answer(after, **on_grid_of(first))
    return compare("reused-grid", fresh, reused, change, may_refuse=True)


def on_grid_of(earlier: Answer) -> dict[str, object]:
    return {"grid": earlier.result.grid}


def jit(posed: Answer, rng: Random) -> list[Verdict]:
    """The strength of the first term is traced, and the grid is that of the plain call."""
    model = replace(posed.model, rotor=None)
    (strength, shape), *rest = model.terms

    def traced(strength: jax.Array) -> object:
        return solve(replace(model, terms=((strength, shape), *rest)), **on_grid_of(posed))

    compiled = read(model, NATURAL, timed(jax.jit(traced), strength))
    return compare("jit", posed, compiled, "under jit, on the grid of the plain call")
