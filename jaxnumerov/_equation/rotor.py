"""A particle that meets a rigid rotor, as coupled channels for each J and parity."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .._core.arrays import Value, as_float, peek, xp
from .._core.linear import diagonal
from .._special.wigner import percival_seaton
from .coupled import ChannelSystem, Coupled, OnRadii, require_room, whole_numbers
from .coupling import Channels
from .functions import Constant, PotentialFunction, as_pytree
from .problems import Radial, is_zero, scalar

#: The highest λ, beyond which the coefficients have not been tested.
_HIGHEST_ORDER = 200


class Basis(NamedTuple):
    """The channels (j, l) of several blocks, each of which has one J and one parity.

    A channel keeps its place from one J to the next, so that S is a smooth function of J. A place
    that a block does not have is filled with a copy of another channel, coupled to nothing.
    """

    #: (blocks,) J; (blocks, N) the index of each channel's level, or -1, and its l; each level's j.
    total: np.ndarray
    level: np.ndarray
    l: np.ndarray
    spins: np.ndarray

    @staticmethod
    def of(spins: Iterable[int], totals: ArrayLike, series: Sequence[int]) -> "Basis":
        """For each J, a block of each `series`: 0 for the parity (-1)^J, and 1 for the other."""
        spins, totals = np.array([*spins]), np.reshape(totals, (-1, 1))
        places = [
            [
                (index, shift)
                for index, j in enumerate(spins.tolist())
                for shift in range(max(-j, j - 2 * int(totals.max())) + x, j + 1, 2)
            ]
            for x in series
        ]
        require_room(size := max(map(len, places)))
        table = np.array([own + [(-1, 0)] * (size - len(own)) for own in places], int)
        level, shift = table.reshape(len(series), size, 2).transpose(2, 0, 1)
        l = totals[..., None] + shift
        level = np.where(l >= abs(totals[..., None] - spins[level]), level, -1)
        level, l = (x.reshape(len(totals) * len(series), size) for x in (level, l))
        first = np.take_along_axis(l, (level >= 0).argmax(1)[:, None], 1) if size else l
        l = np.where(level >= 0, l, np.maximum(first, 0))
        return Basis(np.repeat(totals, len(series)), level, l, spins)

    def filled(self) -> np.ndarray:
        """`level`, with that of the copied channel in the empty places."""
        first = np.take_along_axis(self.level, (self.level >= 0).argmax(1)[:, None], 1)
        return np.where(self.level >= 0, self.level, np.maximum(first, 0))

    def matrices(self, orders: list[int], series: int = 1) -> np.ndarray:
        """(terms, blocks, N, N) the elements of each P_λ. Blocks take turns in so many `series`."""
        result, there = np.zeros((len(orders), *self.l.shape, self.l.shape[1])), self.level >= 0
        for own in (np.s_[i::series] for i in range(series)):
            spins = self.spins[np.maximum(self.level[own].max(0), 0)]
            result[:, own] = percival_seaton(orders, spins, self.l[own], self.total[own])
        first = there.argmax(1)
        copied = result[:, np.arange(len(first)), first, first][..., None] * ~there
        return result * (there[..., None] & there[:, None]) + diagonal(copied)


def one_block(spins: Iterable[int], J: int, parity: int | None) -> tuple[Basis, int]:
    """The channels of a user's J and parity, and their series."""
    (total,) = whole_numbers(operator.index(J), "J")
    if (parity := (-1) ** total if parity is None else parity) not in (1, -1):
        raise ValueError(f"parity must be 1 or -1, not {parity!r}.")
    basis = Basis.of(spins, total, [series := int(parity != (-1) ** total)])
    if not basis.level.size:
        raise ValueError(f"These levels have no channel with J = {total} and parity {parity}.")
    return basis, series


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
    #: The indices of the levels, from the lowest up.
    _rising: tuple[int, ...] = eqx.field(static=True, repr=False)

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
        order = (
            range(len(known)) if any(x is None for x in known) else np.argsort(known, kind="stable")
        )
        self._rising = tuple(map(int, order))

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
        basis, energies = one_block(self.levels, J, parity)[0], [*self.levels.values()]
        return Coupled(
            list(zip(basis.matrices([*self.terms])[:, 0], self.terms.values(), strict=True)),
            self.r_max,
            l=basis.l[0],
            thresholds=[energies[i] for i in basis.level[0]],
            r_min=self.r_min,
            kinetic=self.kinetic,
            coulomb=self.coulomb,
            breakpoints=self.breakpoints,
        )

    def _system(self, basis: Basis, series: int = 1) -> ChannelSystem:
        """The blocks of a `basis` that has so many `series`."""
        energies = xp.stack([as_float(x, "a level") for x in self.levels.values()])
        charge = None if self._coulomb is None else as_float(self._coulomb, "coulomb")
        matrices = basis.matrices([*self.terms], series)
        channels = Channels(1.0 * basis.l, xp.take(energies, basis.filled()), charge, matrices)
        return ChannelSystem(self._radial, tuple(self.terms.values()), channels)
