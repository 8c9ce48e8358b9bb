"""Random problems of every kind, each of which is well posed and within the manual's limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

import jaxnumerov as jn

from .checks import Random, between
from .posing import Formula, Model, answer

_WHOLE_LINE = (-np.inf, np.inf)


def _number(rng: Random, low: float, high: float) -> float:
    """Of three digits, so that a formula is short."""
    return float(f"{between(rng, low, high):.3g}")


def _pick(rng: Random, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def gaussian(place: float, width: float) -> Formula:
    return Formula(f"exp(-((x - {place}) / {width})**2)")


def _edge(place: float, width: float) -> str:
    """A smooth step from 1 down to 0."""
    return f"(1 - tanh((x - {place}) / {2 * width})) / 2"


def _symmetric(rng: Random, size: int) -> np.ndarray:
    """Its largest eigenvalue is ±1."""
    matrix = rng.normal(size=(size, size))
    return np.round((matrix + matrix.T) / np.linalg.norm(matrix + matrix.T, 2), 4)


def _nucleus(rng: Random, charged: bool = True, absorbing: bool = False) -> Model:
    depth, radius, edge = _number(rng, 3, 50), _number(rng, 2, 6), _number(rng, 0.3, 0.7)
    terms = [
        (
            -depth * (1 + 0.1j if absorbing else 1),
            Formula(f"exp(-logaddexp(0, (x - {radius}) / {edge}))"),
        )
    ]
    charge = _pick(rng, 0.0, _number(rng, 0.3, 8), -_number(rng, 0.3, 3)) if charged else 0.0
    if charge:
        sphere = f"where(x < {radius}, (3 - (x / {radius})**2) / {2 * radius}, 1 / maximum(x, 1))"
        terms.append((charge, Formula(sphere)))
    extent, jumps = (0, radius + 42 * edge), (radius,) * bool(charge)
    return Model("radial", tuple(terms), extent, heart=(0.5, radius), coulomb=charge, jumps=jumps)


def _atom(rng: Random, charged: bool = True) -> Model:
    reach, charge = _number(rng, 0.4, 2), -_number(rng, 1, 4) * (charged and rng.random() < 0.7)
    terms = [(-_number(rng, 0.5, 20), Formula(f"exp(-x / {reach}) / x"))]
    terms += [(charge, Formula("1 / x"))] * bool(charge)
    return Model("radial", tuple(terms), (0, 38 * reach), coulomb=charge)


def _molecule(rng: Random) -> Model:
    depth, size, power = _number(rng, 10, 200), _number(rng, 1, 4), _pick(rng, 6, 6, 4)
    shape = Formula(f"({size} / x)**{power} * (({size} / x)**{12 - power} - 2)")
    return Model(
        "radial",
        ((depth, shape),),
        (0, 6 * size),
        ends=(_pick(rng, 0.0, 0.55 * size), np.inf),
        heart=(size, 1.3 * size),
        tail=(2 * depth * size**power, power),
    )


def _soft_tail(rng: Random) -> Model:
    depth, power = _number(rng, 3, 40), _pick(rng, 4, 5, 8)
    terms = ((-depth, Formula(f"(1 + x**2 / 4)**{-power / 2}")),)
    return Model("radial", terms, (0, 30), tail=(depth * 2**power, power))


def _steps(rng: Random) -> Model:
    inner, outer = _number(rng, 0.7, 1.5), _number(rng, 2.2, 4)
    terms = (
        (-_number(rng, 3, 40), Formula(f"1.0 * (x < {outer})")),
        (round(rng.uniform(-10, 20), 2), Formula(f"1.0 * (x < {inner})")),
    )
    return Model("radial", terms, (0, 6), jumps=(inner, outer), listed=rng.random() < 0.7)


def _with_far_well(model: Model, rng: Random) -> Model:
    place, width = _number(rng, 30, 500), _number(rng, 1, 2)
    strength = -_number(rng, 0.5, 25)
    if model.has_channels:
        strength = strength / 5 * _symmetric(rng, len(model.l))
    model = model.plus(strength, gaussian(place, width))
    return replace(model, extent=(model.extent[0], max(model.extent[1], place + 7 * width)))


def _radial(rng: Random, charged: bool = True) -> Model:
    makers = partial(_nucleus, charged=charged), partial(_atom, charged=charged)
    model = _pick(rng, *makers, _molecule, _molecule, _soft_tail, _steps)(rng)
    return _with_far_well(model, rng) if rng.random() < 0.12 else model


def _landscape(rng: Random) -> Model:
    """Wells and barriers on a line, perhaps far from 0, with a step or a power tail."""
    middle = _pick(rng, 0.0, 0.0, _number(rng, 5, 120), -_number(rng, 5, 120))
    terms = [(-_number(rng, 3, 30), gaussian(middle, _number(rng, 0.7, 2)))]
    place = round(middle + rng.uniform(-3, 3), 2)
    terms.append((round(rng.uniform(-10, 12), 2), gaussian(place, _number(rng, 0.5, 1.5))))
    tail, kind = None, rng.integers(3)
    if kind == 0:
        terms.append((round(rng.uniform(-3, 3), 2), Formula(_edge(middle, 0.4))))
    elif kind == 1:
        tail = (_number(rng, 0.5, 5), _pick(rng, 4, 6))
        terms.append((-tail[0], Formula(f"(1 + (x - {middle})**2)**{-tail[1] / 2}")))
    extent, heart = (middle - 18, middle + 18), (middle - 1.5, middle + 1.5)
    return Model("line", tuple(terms), extent, _WHOLE_LINE, heart, tail=tail)


def _layers(rng: Random) -> Model:
    """A quantum well whose mass, and perhaps weight, change abruptly or smoothly."""
    half, abrupt = _number(rng, 1, 4), rng.random() < 0.6
    inside = f"(abs(x) < {half})" if abrupt else f"({_edge(half, 0.3)} - {_edge(-half, 0.3)})"
    kinetic, weight = (Formula(f"1 + {rng.uniform(-0.6, 1.5):.2f} * {inside}") for _ in range(2))
    # The zero of energy is at the bottom of the well, or at its rim.
    shape = Formula(f"{_pick(rng, 1.0, 1.0, 0.0)} - {inside}")
    return Model(
        "line",
        ((_number(rng, 0.6, 30), shape),),
        (-half - 13, half + 13),
        _WHOLE_LINE,
        (-half, half),
        kinetic=kinetic,
        weight=_pick(rng, None, None, weight),
        jumps=(-half, half) * abrupt,
        listed=rng.random() < 0.6,
    )


def _trap(rng: Random) -> Model:
    model = _landscape(rng)
    rising = Formula(f"(x - {sum(model.heart) / 2:.3f})**2")
    return model.plus(_pick(rng, _number(rng, 0.1, 3), _number(rng, 1e-4, 1e-2)), rising)


def _surface(rng: Random) -> Model:
    """A half line or an interval, with Robin ends."""
    left, right = ((round(rng.uniform(-3, 3), 2), 1.0) for _ in range(2))
    terms = ((-_number(rng, 4, 30), gaussian(_number(rng, 0.3, 2), _number(rng, 1, 2))),)
    kinetic = _pick(rng, 1.0, Formula("1 + 0.7 * exp(-x**2 / 4)"))
    model = Model("line", terms, (0, 16), heart=(0.3, 2.5), kinetic=kinetic, left=left)
    return _pick(rng, model, model, replace(model, ends=(0.0, 4.0), extent=(0, 4), right=right))


def _singular(rng: Random) -> Model:
    """An inverse square or a Coulomb centre at the end, or the radial equation in a plane."""
    well = (-_number(rng, 3, 20), gaussian(1.0, 2.0))
    model = Model("line", (well,), (0, 15), singular=True)
    square = model.plus(round(rng.uniform(-0.2, 3), 2), Formula("x**-2.0"))
    terms = ((_number(rng, 0.2, 3), Formula("x**3")), (_pick(rng, 0.0, 1.0, 4.0), Formula("1 / x")))
    plane = replace(model, terms=terms, extent=(0, 3), kinetic=Formula("x"), weight=Formula("x"))
    return _pick(rng, square, square.plus(-_number(rng, 1, 5), Formula("1 / x")), plane)


def _channels(rng: Random, lone: int = 0, weak: bool = False) -> Model:
    """Two to six channels. Those after the first `lone` may share l and a threshold."""
    size = int(_pick(rng, 2, 2, 2, 3, 3, 4, 6))
    unit, mixing = np.eye(size), _symmetric(rng, size) * (0.03 if weak else _number(rng, 0.05, 0.6))
    l = rng.integers(0, _pick(rng, 1, 3), size) * (np.arange(size) >= max(lone, 1))
    thresholds = np.append(0, np.sort([_number(rng, 0.05, 150) for _ in range(size - 1)]))
    if size > lone + 1 and rng.random() < 0.6:
        l[-1], thresholds[-1] = l[-2], thresholds[-2]
    kind = rng.integers(5)
    if kind < 2:
        depth, size = _number(rng, 15, 80), _number(rng, 1, 3.5)
        core, tail = Formula(f"({size} / x)**12"), Formula(f"({size} / x)**6")
        # Either the core alone differs between two curves, as for alkali atoms, or the well too.
        terms = ((depth * (unit + mixing), core), (-2 * depth * (unit + kind * mixing / 2), tail))
        ends, heart = (_pick(rng, 0.0, 0.6 * size), np.inf), (size, 1.3 * size)
        model = Model("coupled", terms, (0, 6 * size), ends, heart, tail=(3 * depth * size**6, 6))
    else:
        well = Model("radial", ((-_number(rng, 8, 40), gaussian(0.0, 2.0)),), (0, 14))
        one = _pick(rng, well, _nucleus(rng, not lone), _atom(rng, not lone), _steps(rng))
        (strength, shape), *rest = one.terms
        terms = ((strength * (unit + mixing), shape), *((a * unit, f) for a, f in rest))
        model = replace(one, family="coupled", terms=terms)
    model = replace(model, l=l, thresholds=thresholds, dense=rng.random() < 0.25)
    return _with_far_well(model, rng) if not weak and rng.random() < 0.08 else model


def _block(shapes: dict[int, Formula], levels: dict[int, float], total: int, **rest: Any) -> Model:
    """The matrix of each Legendre term is read from a rotor in which that term alone is 1."""
    terms = []
    for order, shape in shapes.items():
        block = jn.Rotor({order: np.ones_like}, levels).channels(total)
        terms.append((sum(np.asarray(matrix) for matrix, _ in block.potential), shape))
    own = {"l": np.asarray(block.l), "thresholds": np.asarray(block.thresholds)}
    return Model("rotor", tuple(terms), rotor=(shapes, levels, total), **own, **rest)


def _rotor(rng: Random, lone: int = 0, weak: bool = False, constant: float = 0.0) -> Model:
    """An atom and a diatomic molecule in Å and cm⁻¹, with an anisotropic core."""
    depth, size = (60.0, 3.5) if weak else (_number(rng, 50, 150), _number(rng, 3.3, 4))
    constant, spacing = constant or _number(rng, 3, 30), 2 if weak else _pick(rng, 1, 1, 2)
    core = np.round(rng.uniform(0.15, 0.5, 3) * (0.1 if weak else 1), 3)
    tail = np.round(core * _pick(rng, 1, rng.uniform(0.3, 1.5)), 3)
    core[0], tail[0] = 1, 2
    shapes = {
        k: Formula(f"{depth} * ({size} / x)**6 * ({core[k]} * ({size} / x)**6 - {tail[k]})")
        for k in range(0, 3, spacing)
    }
    total = 0 if lone else _pick(rng, 0, 0, 0, 0, 1, 3)
    count = 2 if total else _pick(rng, 2, 3, 3, 4)
    return _block(
        shapes,
        {j: constant * j * (j + 1) for j in range(0, count * spacing, spacing)},
        total,
        extent=(0, 6 * size),
        ends=(_pick(rng, 0.0, 0.0, 0.6 * size), np.inf),
        heart=(size, 1.2 * size),
        tail=(3 * depth * size**6, 6),
        kinetic=0.87,
    )


def _effective(model: Model, x: np.ndarray, channel: int | None = None) -> np.ndarray:
    """V with the centrifugal term: of one channel, or else the lowest adiabatic curve."""
    v = model.potential(x).real
    if not model.has_channels:
        return v + model.kinetic * model.l * (model.l + 1) / x**2 if model.l else v
    diagonal = model.thresholds + model.kinetic * model.l * (model.l + 1) / x[:, None] ** 2
    v = v + diagonal[:, None] * np.eye(len(model.l))
    return np.linalg.eigvalsh(v)[:, 0] if channel is None else v[:, channel, channel]


def _rough_levels(model: Model, span: tuple[float, float], channel: int = 0) -> np.ndarray:
    """The lowest eight levels of one channel between walls, by second differences."""
    edges, step = np.linspace(*span, max(1000, int(40 * (span[1] - span[0]))), retstep=True)
    x = edges[1:-1]
    kinetic, weight = model.medium(edges[1:] - step / 2)[0] / step**2, model.medium(x)[1]
    diagonal = (
        np.minimum(_effective(model, x, channel), 1e7) + kinetic[1:] + kinetic[:-1]
    ) / weight
    beside = -kinetic[1:-1] / np.sqrt(weight[1:] * weight[:-1])
    return linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 7))


def _span(model: Model) -> tuple[float, float]:
    return max(model.ends[0], model.extent[0]), min(model.ends[1], model.extent[1])


def _limits(model: Model) -> np.ndarray:
    """V over the weight, far out at each infinite end."""
    x = np.clip([end for end in model.ends if np.isinf(end)], -1e9, 1e9)
    return _effective(model, x) / model.medium(x)[1]


def _levels(rng: Random, make: Callable[[Random], Model]) -> Model:
    """Walls and the loss of the other channels only raise levels, so those asked for exist."""
    while True:
        model = make(rng)
        if model.family == "radial":
            model = replace(model, l=_pick(rng, 0, 0, 1, 3))
        rough = _rough_levels(model, _span(model))
        if count := int((rough < _limits(model).min(initial=np.inf) - 0.3).sum()):
            break
    n, ends = np.unique(rng.integers(0, count, 2)), list(model.ends)
    for side in np.flatnonzero(np.isinf(ends)):
        # The end lies where the highest level has decayed by 20 e-folds beyond the features.
        x = model.extent[side] + (2 * side - 1) * 0.25 * np.arange(1, 4000)
        kinetic, weight = model.medium(x)
        square = (_effective(model, x) - (rough[n[-1]] + 0.1) * weight) / kinetic
        ends[side] = float(x[np.argmax(0.25 * np.cumsum(np.sqrt(square.clip(0))) > 20)])
    return replace(model, solver="bound_states", at=n, generous=(ends[0], ends[1]))


def _waves(model: Model, solver: str, at: Any) -> Model:
    """The generous ends lose less than 1e-11 of the eikonal phase."""
    model, generous = replace(model, solver=solver, at=np.atleast_1d(at)), _span(model)
    if model.tail and solver in ("phase_shifts", "s_matrix", "transmission"):
        opening = model.thresholds if model.has_channels else _limits(model)
        k = np.sqrt(abs(model.at[:, None] - opening).min())
        strength, power = model.tail
        reach = (strength / (k * (power - 1) * 1e-11)) ** (1 / (power - 1))
        low = generous[0] - reach if model.family == "line" else generous[0]
        generous = (low, generous[1] + reach) if reach < 450 or power > 4 and reach < 900 else None
    elif model.tail:
        generous = None
    elif solver == "scattering_length":
        # At zero energy the wave grows outward: as r, or exponentially under a Coulomb barrier.
        generous = None if model.coulomb > 0 else (generous[0], 1.4 * generous[1])
    return replace(model, generous=generous)


def _phases(rng: Random) -> Model:
    model = _nucleus(rng, absorbing=True) if rng.random() < 0.15 else _radial(rng)
    energy = [_number(rng, 0.05 if model.coulomb else 1e-3, 60) for _ in range(2)]
    return _waves(replace(model, l=_pick(rng, 0, 0, 1, 2, 7)), "phase_shifts", energy)


def _length(rng: Random) -> Model:
    model = (
        _nucleus(rng, absorbing=rng.random() < 0.3) if rng.random() < 0.2 else _radial(rng, False)
    )
    return _waves(model, "scattering_length", 0)


def _elastic(rng: Random) -> Model:
    return _waves(_nucleus(rng, absorbing=rng.random() < 0.6), "elastic", _number(rng, 0.3, 6))


def _resonances(rng: Random) -> Model:
    """The guess is read from a plot of δ, at a place where it passes π/2 gently."""
    energy = np.geomspace(1, 40, 80)
    while True:
        model = replace(_pick(rng, _nucleus, _molecule, _steps)(rng), l=_pick(rng, 0, 1, 2))
        scan = answer(replace(model, solver="phase_shifts", at=energy), tol=1e-4)
        turns = scan.values[:, 1].real / np.pi - 0.5
        change = np.diff(turns)
        steady = abs(np.gradient(change)) < 0.1 * abs(change)
        found = np.flatnonzero((np.diff(np.floor(turns)) != 0) & steady & (abs(change) > 0.003))
        if len(found):
            return _waves(model, "resonances", energy[rng.choice(found)])


def _shell_poles(rng: Random) -> Model:
    """A level behind a high barrier, with no tail, a Coulomb tail or a power."""
    place = _number(rng, 2, 3.5)
    terms, extent = ((_number(rng, 30, 80), gaussian(place, 0.4)),), (0, place + 2.8)
    model = Model("radial", terms, extent, heart=(0.4, place - 0.8), finest=0.4, l=_pick(rng, 0, 1))
    charged = replace(model.plus(2.0, Formula("1 / x")), coulomb=2.0)
    tailed = replace(model.plus(1.0, Formula("(1 + x**2)**-2")), tail=(1, 4))
    model = _pick(rng, model, charged, tailed)
    return _waves(model, "poles", _rough_levels(model, (0, place))[0])


def _transmission(rng: Random) -> Model:
    model = _pick(rng, _landscape, _landscape, _layers)(rng)
    energy = _limits(model)[0] + np.array([_number(rng, 0.02, 40) for _ in range(2)])
    return _waves(model, "transmission", energy)


def _line_poles(rng: Random) -> Model:
    middle, half = _pick(rng, 0.0, _number(rng, 3, 60)), _number(rng, 1.5, 2.5)
    terms = tuple((_number(rng, 25, 60), gaussian(middle + x, 0.4)) for x in (-half, half))
    extent, heart = (middle - half - 3, middle + half + 3), (middle - 0.7, middle + 0.7)
    kinetic = _pick(rng, 1.0, 1.0, Formula(f"1 + 0.4 * {gaussian(middle, 0.7)}"))
    model = Model("line", terms, extent, _WHOLE_LINE, heart, 0.4, kinetic=kinetic)
    return _waves(model, "poles", _rough_levels(model, (middle - half, middle + half))[0])


def _bands(rng: Random) -> Model:
    """The period is π. A weak lattice has gaps down to 1e-6 of the energy."""
    kind, n, phase = rng.integers(3), np.unique(rng.integers(0, 6, 2)), _pick(rng, 0, np.pi, 1.1)
    terms = (
        (_number(rng, 1, 60), Formula("sin(x)**2")),
        (_number(rng, 0.3, 5), Formula("sin(4 * x + 1)")),
    )
    model = Model("periodic", terms, (0, np.pi), (0.0, np.pi), (0.3, 2.8), solver="bands")
    if kind == 0:
        model = replace(model, terms=((_number(rng, 0.01, 0.3), Formula("sin(x)**2")),))
        n, phase = _pick(rng, (np.array([1, 2]), 0), (np.array([0, 1]), np.pi))
    elif kind == 1:
        inside = f"(abs(x % {np.pi} - 1.5) < 0.5)"
        terms, kinetic = (
            ((terms[0][0], Formula(f"1.0 * {inside}")),),
            Formula(f"1 + 0.5 * {inside}"),
        )
        model = replace(model, terms=terms, jumps=(1.0, 2.0), kinetic=_pick(rng, 1.0, kinetic))
    return replace(model, at=n, phase=float(phase))


def _collision(rng: Random, make: Callable[..., Model]) -> Model:
    model = make(rng)
    energy = _pick(rng, *model.thresholds[:3]) + _number(rng, 0.1 if model.coulomb else 0.01, 20)
    return _waves(model, "s_matrix", energy + 1e-4)


def _coupled_length(rng: Random, make: Callable[..., Model]) -> Model:
    """The second channel has the first one open, and so a complex length."""
    channel = int(make is _channels and rng.random() < 0.25)
    return _waves(make(rng, lone=channel + 1), "scattering_length", channel)


def _feshbach(rng: Random, make: Callable[..., Model]) -> Model:
    """The lowest level of the second channel is lifted into the continuum of the first."""
    while True:
        model = make(rng, lone=2, weak=True)
        binding = model.thresholds[1] - _rough_levels(model, _span(model), 1)[0]
        if 2 < binding < 80:
            break
    gap = round(binding * rng.uniform(1.2, 1.7), 1)
    if model.rotor:
        model = _rotor(rng, lone=2, weak=True, constant=gap / 6)
    else:
        higher = np.where(np.arange(len(model.l)) > 1, 2 * gap + model.thresholds, gap)
        model = replace(model, thresholds=np.append(0, higher[1:]))
    return _waves(model, "poles", _rough_levels(model, _span(model), 1)[0])


#: The maker of each kind of problem, and how often it is drawn.
KINDS: dict[str, tuple[Callable[[Random], Model], int]] = {
    "radial-phases": (_phases, 5),
    "radial-levels": (partial(_levels, make=_radial), 5),
    "radial-length": (_length, 3),
    "radial-resonances": (_resonances, 1),
    "radial-poles": (_shell_poles, 2),
    "radial-elastic": (_elastic, 1),
    "line-levels": (lambda rng: _levels(rng, _pick(rng, _landscape, _trap)), 3),
    "line-masses": (partial(_levels, make=_layers), 2),
    "line-robin": (partial(_levels, make=_surface), 2),
    "line-singular": (partial(_levels, make=_singular), 1),
    "line-transmission": (_transmission, 4),
    "line-poles": (_line_poles, 1),
    "periodic-bands": (_bands, 3),
    "coupled-s": (partial(_collision, make=_channels), 2),
    "coupled-levels": (partial(_levels, make=_channels), 1),
    "coupled-length": (partial(_coupled_length, make=_channels), 1),
    "coupled-poles": (partial(_feshbach, make=_channels), 1),
    "rotor-s": (partial(_collision, make=_rotor), 1),
    "rotor-levels": (partial(_levels, make=_rotor), 1),
    "rotor-length": (partial(_coupled_length, make=_rotor), 1),
    "rotor-poles": (partial(_feshbach, make=_rotor), 1),
}


def _wall(model: Model) -> float:
    """A radius 20 e-folds inside a repulsive core, or else the model's own left end."""
    if model.family in ("line", "periodic") or model.ends[0]:
        return model.ends[0]
    x, step = np.linspace(model.heart[0], 0.2 * model.heart[0], 400, retstep=True)
    highest = 0 if model.solver == "bound_states" else model.at.max()
    highest += model.thresholds.max() if model.has_channels else 0
    square = (_effective(model, x) - highest - 50) / model.kinetic
    deep = -step * np.cumsum(np.sqrt(square.clip(0))) > 20
    return float(x[deep.argmax()]) if deep.any() else 0.0


def draw(kind: str, rng: Random) -> Model:
    """Half of the problems have finite ends. If no end is generous, a tail is simply cut off."""
    model = KINDS[kind][0](rng)
    method = "cpm" if model.has_channels else _pick(rng, "pl4", "cpm")
    low, high = model.generous or model.ends
    generous = (low if model.family == "line" else _wall(model), high)
    model = replace(model, method=method, default=model.ends, generous=generous)
    if rng.random() < 0.5:
        return model
    # Cutting a tail would move the root or pole that the guess was made for.
    cut = high == np.inf and model.solver not in ("poles", "resonances")
    return replace(model, ends=_span(model) if cut else generous)
