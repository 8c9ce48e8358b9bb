"""Sampling a problem on a grid. Past this point there are only arrays."""

import equinox as eqx
import jax
import numpy as np
from jax.errors import ConcretizationTypeError, TracerArrayConversionError

from .._core.arrays import AnyArray, as_float, namespace, on_host, repeat_last, staging
from .._problems import Domain, PotentialFunction
from .grid import Grid, edges_of
from .maps import Geometry, graded_origin, stretch
from .routes import Capacity, Route, node_capacity, quadrature, route

#: The ends of a segment are sampled this far inside it, relatively, to get one side of a jump.
NUDGE = 3e-14
_PIECE, _PROBE = 2048, 4


def _call(function: PotentialFunction, r: AnyArray) -> AnyArray:
    try:
        with np.errstate(all="ignore"):
            values = function(r.copy())
    except (ConcretizationTypeError, TracerArrayConversionError) as error:
        raise TypeError(
            "Under jit, vmap or grad the potential must be written with jax.numpy, and with "
            "jnp.where in place of if."
        ) from error
    if values is None:
        raise TypeError("The potential returned None. It must return an array of the shape of r.")
    values = as_float(values, "The value of the potential", allow_complex=True)
    if values.shape not in ((), (1,), r.shape):
        raise ValueError(
            f"The potential returned shape {values.shape} for radii of shape {r.shape}. It must "
            "give one value for each radius; use jax.vmap to solve several potentials."
        )
    return namespace(values).broadcast_to(values, r.shape)


def evaluate(function: PotentialFunction, r: AnyArray) -> AnyArray:
    """`function` at the 1-D array `r`.

    Outside `jit` it sees pieces of fixed sizes, since each eager operation compiles once per shape.
    """
    if not on_host(r):
        return _call(function, r)
    size = _PIECE if len(r) > _PROBE else _PROBE
    pieces = repeat_last(np.asarray(r), -(-len(r) // size) * size).reshape(-1, size)
    head = _call(function, pieces[0])
    if on_host(head):
        return np.concatenate([head, *(_call(function, piece) for piece in pieces[1:])])[: len(r)]
    if staging():
        return _call(function, r)
    return (head if len(pieces) == 1 else _call(function, pieces.ravel()))[: len(r)]


def regular_origin(domain: Domain, length: AnyArray) -> AnyArray:
    """Whether V stays finite as r → 0, judged within the first segment, of this `length`."""
    near, far = abs(evaluate(domain.potential, length * np.array([1e-8, 1e-5])))
    return near <= 1.1 * far + domain.kinetic / length**2


def place(grid: Grid, refinement: int, edges: AnyArray, from_zero: AnyArray) -> Geometry:
    """The nodes of `grid` between `edges`, each step split in `refinement`."""
    xp = namespace(edges, from_zero)
    counts = np.array(grid._counts) * refinement
    index, low, high, logarithmic = map(np.array, zip(*grid._segments, strict=True))
    left, right = edges[index], edges[index + 1]
    length = xp.where(right > left, right - left, 1.0)
    ends = left + length * low, xp.where((high == 1) & (right > left), right, left + length * high)
    nodes = stretch(*ends, counts, logarithmic)
    last = np.cumsum(counts + 1) - 1
    origin = grid._made_for[1]
    inward, span = np.zeros(last[-1] + 1), length[np.repeat(np.arange(len(counts)), counts + 1)]
    inward[(last - counts)[low == 0]], inward[last[high == 1]] = 1, -1
    nudge = xp.minimum(NUDGE * xp.maximum(abs(nodes.r), span), nodes.step / 2)
    if origin and low[0] == 0:
        # r = 0 itself is never sampled: sin(r)/r is NaN there.
        nudge = xp.where(np.arange(len(inward)) == 0, 1e-7 * nodes.step, nudge)
    nodes = nodes._replace(r=nodes.r + inward * nudge)
    if origin and grid._equal:
        graded = Geometry(*(np.pad(x, (0, last[-1] - last[0])) for x in graded_origin(counts[0])))
        r = xp.where(np.arange(len(inward)) == last[0], nodes.r, graded.r * length[0])
        graded = graded._replace(r=r, step=graded.step * length[0])
        even = from_zero | (np.arange(len(inward)) > last[0])
        nodes = Geometry(*(xp.where(even, a, b) for a, b in zip(nodes, graded, strict=True)))
    return nodes


class Snapshot(eqx.Module):
    """The values of a problem on a refined grid: all that a result needs to keep of it."""

    potential: AnyArray
    spin_orbit: AnyArray
    #: V at the very ends, where the nodes have the limits from inside.
    end_values: AnyArray
    edges: AnyArray
    kinetic: AnyArray
    coulomb: AnyArray
    #: Whether u = 0 at the first node. If not, that node lies just off a singular origin.
    from_zero: AnyArray
    grid: Grid
    refinement: int = eqx.field(static=True)
    radial: bool = eqx.field(static=True)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(n * self.refinement for n in self.grid._counts)

    @property
    def nodes(self) -> Geometry:
        return place(self.grid, self.refinement, self.edges, self.from_zero)


def snapshot(domain: Domain, grid: Grid, refinement: int, s_waves: AnyArray) -> Snapshot:
    """Sample `domain`. `s_waves` says whether l = 0 throughout."""
    edges = edges_of(grid._edges, domain)
    from_zero = np.bool_(grid._segments[0].low == 0)
    if domain.origin and grid._equal:
        from_zero = s_waves & regular_origin(domain, edges[1])
    r = place(grid, refinement, edges, from_zero).r
    outer = edges[-1:] if domain.radial else edges[np.array([0, -1])]
    values = evaluate(domain.potential, namespace(r, outer).concatenate([r, outer]))
    return Snapshot(
        values[: len(r)],
        None if domain.spin_orbit is None else evaluate(domain.spin_orbit, r),
        values[np.array([len(r), -1])],
        edges,
        domain.kinetic,
        domain.coulomb,
        from_zero,
        grid,
        refinement,
        domain.radial,
    )


class Samples(eqx.Module):
    """A Snapshot laid out for the kernel. Its static part does not depend on the grid's size."""

    nodes: Geometry
    potential: AnyArray
    spin_orbit: AnyArray
    #: Quadrature weights in t.
    weights: AnyArray
    end_values: AnyArray
    ends: AnyArray
    kinetic: AnyArray
    coulomb: AnyArray
    from_zero: AnyArray
    ordered: AnyArray
    forward: Route
    backward: Route | None
    radial: bool = eqx.field(static=True)
    origin: bool = eqx.field(static=True)
    #: Whether Z may exceed the reach of the series.
    general: bool = eqx.field(static=True)


def lay_out(
    shot: Snapshot,
    block: int,
    capacity: Capacity | None,
    *,
    two_way: bool,
    beyond: tuple[Geometry, AnyArray] | None = None,
) -> Samples:
    """`beyond` is one more segment to append: its nodes, and V on them."""
    counts, arrays = shot.counts, (shot.nodes, shot.potential)
    if beyond is not None:
        counts = (*counts, len(beyond[1]) - 1)
        arrays = jax.tree.map(lambda a, b: namespace(a, b).concatenate([a, b]), arrays, beyond)
    weights = quadrature(counts)
    size = len(weights) if capacity is None else node_capacity(capacity, block)
    nodes, potential, spin_orbit = jax.tree.map(
        lambda x: repeat_last(x, size), (*arrays, shot.spin_orbit)
    )
    return Samples(
        nodes,
        potential,
        spin_orbit,
        np.pad(weights, (0, size - len(weights))),
        shot.end_values,
        shot.edges[np.array([0, -1])],
        shot.kinetic,
        shot.coulomb,
        shot.from_zero,
        (shot.edges[1:] > shot.edges[:-1]).all(),
        route(counts, block, capacity, False),
        route(counts, block, capacity, True) if two_way else None,
        shot.radial,
        shot.grid._made_for[1],
        shot.grid._equal,
    )
