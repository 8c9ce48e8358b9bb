"""A particle that meets a rigid rotor, as coupled channels for each J and parity."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._core.arrays import Value, as_float, peek, xp
from .._special.wigner import percival_seaton
from .coupled import ChannelSystem, Coupled, OnRadii, require_room, whole_numbers
from .coupling import Channels
from .functions import Constant, PotentialFunction, as_pytree
from .problems import Radial, is_zero, scalar

#: The exact sums for Wigner's symbols grow with λ.
_HIGHEST_ORDER = 200


def basis_of(spins: Iterable[int], total: int, parity: int) -> list[tuple[int, int]]:
    """Each channel's j and l."""
    spans = [(j, range(abs(total - j), total + j + 1)) for j in spins]
    spans = [(j, ls[((-1) ** (j + ls[0]) != parity) :: 2]) for j, ls in spans]
    require_room(sum(len(ls) for _, ls in spans))
    return [(j, l) for j, ls in spans for l in ls]


def _matrices(orders: Sequence[int], total: int, basis: list[tuple[int, int]]) -> np.ndarray:
    """(terms, N, N) the elements of each P_λ."""
    result, (spins, orbits) = (
        np.zeros((len(orders), len(basis), len(basis))),
        np.array(basis).T,
    )
    reach = np.maximum(abs(spins[:, None] - spins), abs(orbits[:, None] - orbits))
    for matrix, order in zip(result, orders, strict=True):
        for i, k in np.argwhere(np.triu(reach <= order)).tolist():
            element = percival_seaton(order, *basis[i], *basis[k], total) if order else 1.0
            matrix[i, k] = matrix[k, i] = element
    return result


class Rotor(OnRadii):
    """A structureless particle that meets a rigid rotor: V = Σ V_λ(r)·P_λ(cos θ).

    Args:
        terms: The function V_λ for each λ, as a dictionary, or as a list from λ = 0 on.
        levels: The energy of each of the rotor's states j, as a dictionary.

    The other arguments are those of `Radial`.

    >>> well = jn.potentials.Gaussian(-1.0, 1.0)
    >>> jn.Rotor({0: well, 2: well}, {0: 0.0, 2: 0.6}).channels(6).l.tolist()
    [6, 4, 6, 8]
    """

    terms: dict[int, PotentialFunction]
    levels: dict[int, Value]
    _coulomb: Value | None
    #: Which level is the lowest.
    _lowest: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        terms: Mapping[int, PotentialFunction] | Sequence[PotentialFunction | None],
        levels: Mapping[int, ArrayLike],
        r_max: ArrayLike = np.inf,
        *,
        r_min: ArrayLike = 0.0,
        kinetic: ArrayLike = 1.0,
        coulomb: ArrayLike = 0.0,
        breakpoints: Sequence[ArrayLike] | ArrayLike = (),
    ) -> None:
        if isinstance(terms, Sequence):
            terms = {order: f for order, f in enumerate(terms) if f is not None}
        if not (isinstance(terms, Mapping) and isinstance(levels, Mapping)):
            raise TypeError(
                "terms must map each λ to a function of r, and levels each j to its energy."
            )
        orders, spins = (
            sorted(whole_numbers([*x], name)) for x, name in ((terms, "Each λ"), (levels, "Each j"))
        )
        if orders[-1] > _HIGHEST_ORDER:
            raise ValueError(
                f"λ = {orders[-1]} is too large: the limit is {_HIGHEST_ORDER}. Leave it out."
            )
        self.terms = {order: as_pytree(terms[order], f"terms[{order}]") for order in orders}
        self.levels = {j: scalar(levels[j], f"levels[{j}]") for j in spins}
        self._coulomb = None if is_zero(charge := scalar(coulomb, "coulomb")) else charge
        self._radial = Radial(
            Constant(np.zeros(())), r_max, r_min=r_min, kinetic=kinetic, breakpoints=breakpoints
        )
        known: list[Any] = [peek(energy) for energy in self.levels.values()]
        self._lowest = 0 if any(x is None for x in known) else int(np.argmin(known))

    @property
    def coulomb(self) -> Value:
        """The strength of the 1/r tail, as it was given."""
        return 0.0 if self._coulomb is None else self._coulomb

    def channels(self, J: int, parity: int | None = None) -> Coupled:
        """The channels (j, l) with this total `J`, sorted by j and then l.

        `parity` is (-1)^(j + l), and by default (-1)^J.

        >>> rotor = jn.Rotor([jn.potentials.Gaussian(-1.0, 1.0)], {0: 0.0, 2: 0.6})
        >>> rotor.channels(6, parity=-1).l.tolist()
        [5, 7]
        """
        (total,) = whole_numbers(operator.index(J), "J")
        if (parity := (-1) ** total if parity is None else parity) not in (1, -1):
            raise ValueError(f"parity must be 1 or -1, not {parity!r}.")
        if not (basis := basis_of(self.levels, total, parity)):
            raise ValueError(f"These levels have no channel with J = {total} and parity {parity}.")
        return Coupled(
            list(zip(_matrices([*self.terms], total, basis), self.terms.values(), strict=True)),
            self.r_max,
            l=[l for _, l in basis],
            thresholds=[self.levels[j] for j, _ in basis],
            r_min=self.r_min,
            kinetic=self.kinetic,
            coulomb=self.coulomb,
            breakpoints=self.breakpoints,
        )

    def _system(self, totals: Sequence[int]) -> tuple[ChannelSystem, np.ndarray, np.ndarray]:
        """A block for each J and parity; the J of each, and the level of each channel.

        Copies of a block's first channel, coupled to nothing, fill it up. Their level is -1.
        """
        blocks = [
            (J, basis)
            for J in totals
            for parity in (1, -1)
            if (basis := basis_of(self.levels, J, parity))
        ]
        size, spins = max(len(basis) for _, basis in blocks), list(self.levels)
        level, l = np.full((len(blocks), size), -1), np.zeros((len(blocks), size))
        matrices = np.zeros((len(self.terms), len(blocks), size, size))
        for i, (total, basis) in enumerate(blocks):
            own, count = _matrices([*self.terms], total, basis), len(basis)
            matrices[:, i], l[i] = own[:, :1, :1] * np.eye(size), basis[0][1]
            matrices[:, i, :count, :count], l[i, :count] = own, [x for _, x in basis]
            level[i, :count] = [spins.index(j) for j, _ in basis]
        energies = xp.stack([as_float(x, "a level") for x in self.levels.values()])
        thresholds = xp.take(energies, np.where(level < 0, level[:, :1], level))
        charge = None if self._coulomb is None else as_float(self._coulomb, "coulomb")
        channels = Channels(l, thresholds, charge, matrices)
        system = ChannelSystem(self._radial, tuple(self.terms.values()), channels)
        return system, np.array([total for total, _ in blocks]), level
