"""The options that the commands share, and the problem that they describe."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._boundaries.asymptote import NoLimit
from .._core.status import IMPRECISE, SolveError, Status, warn
from .._equation import PotentialFunction, Radial
from .._io import formula

MAX_POINTS = 10**7
#: Where the paper's well ends, and any potential that cannot be followed to infinity.
_PAPER_R_MAX = 15.0
_TAIL_FAULTS = (*IMPRECISE, Status.COARSE_GRID, Status.OUT_OF_RANGE)


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


@dataclass(frozen=True)
class Common:
    potential: Annotated[
        str | None,
        Option(help="A named potential, or a formula in r. [default: the paper's woods-saxon]"),
    ] = None
    param: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A parameter of it. Repeatable.")
    ] = None
    r_max: Annotated[
        float | None,
        Option(help="Where the potential ends. [default: inf; 15 for the paper's well]"),
    ] = None
    r_min: Annotated[float, Option(help="A hard wall, if above 0.")] = 0.0
    breakpoint: Annotated[
        list[float] | None, Option(help="Where V or a derivative jumps. Repeatable.")
    ] = None
    coulomb: Annotated[float, Option(help="V is coulomb/r beyond a finite r-max.")] = 0.0
    kinetic: Annotated[float | None, Option(help="hbar^2/2mu in your units. [default: 1]")] = None
    mass: Annotated[float | None, Option(help="The reduced mass in u, in place of --kinetic.")] = (
        None
    )
    length: Annotated[str | None, Option(help="With --mass: angstrom, bohr, fm, nm, ...")] = None
    energy_unit: Annotated[str | None, Option(help="With --mass: cm-1, eV, MeV, hartree, ...")] = (
        None
    )
    method: Annotated[str, Option(help="numerov, four-step, chawla-rao, pl1 to pl4, or cpm.")] = (
        "pl4"
    )
    tol: Annotated[float, Option(help="The error allowed.")] = 1e-9
    format: Annotated[Format, Option(help="How to write the results.")] = Format.table
    output: Annotated[Path | None, Option(metavar="FILE", help="Write them here.")] = None
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw them: .png, .svg or .pdf.")] = (
        None
    )

    @property
    def solver(self) -> dict[str, Any]:
        return {"method": self.method, "tol": self.tol}

    @property
    def parameters(self) -> dict[str, float | complex]:
        pairs = [item.partition("=") for item in self.param or ()]
        for name, equals, _ in pairs:
            if not equals:
                raise ValueError(f"--param takes NAME=VALUE, not {name!r}.")
        return {name.strip().replace("-", "_"): formula.constant(value) for name, _, value in pairs}

    def kinetic_constant(self) -> float:
        given = [value is not None for value in (self.mass, self.length, self.energy_unit)]
        if not any(given):
            return 1.0 if self.kinetic is None else self.kinetic
        if self.kinetic is not None or self.mass is None or not (self.length and self.energy_unit):
            raise ValueError("Give either --kinetic, or all of --mass, --length and --energy-unit.")
        if not 0 < self.mass < np.inf:
            raise ValueError(f"--mass must be positive, not {self.mass}.")
        from .. import units

        return float(units.kinetic(self.mass, length=self.length, energy=self.energy_unit))

    @property
    def open_ended(self) -> bool:
        """Whether the range is infinite only because none was given."""
        paper = self.potential in (None, "woods-saxon") and not self.param
        return self.r_max is None and not paper

    def problem(self, potential: PotentialFunction | None = None, r_max: float = np.inf) -> Radial:
        if potential is None:
            r_max = np.inf if self.open_ended else _PAPER_R_MAX
            text = "woods-saxon" if self.potential is None else self.potential
            potential = formula.parse(text, self.parameters)
        return Radial(
            potential,
            r_max if self.r_max is None else self.r_max,
            r_min=self.r_min,
            kinetic=self.kinetic_constant(),
            coulomb=self.coulomb,
            breakpoints=self.breakpoint or (),
        )


def with_common(command: Callable[..., None]) -> Callable[..., None]:
    """Show the fields of `command`'s first argument, a Common, as options of its own."""
    fields = dataclasses.fields(Common)

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        common = Common(**{field.name: given.pop(field.name) for field in fields})
        for path in (common.output, common.plot):
            if path is not None and (path.is_dir() or not path.parent.is_dir()):
                raise ValueError(f"Cannot write {path}: it must be a file in an existing folder.")
        try:
            return command(common, **given)
        except (NoLimit, SolveError) as error:
            # A problem that is posed by the names of its nuclei has no range to shorten.
            shortens = common.open_ended and given.get("projectile") is None
            if not shortens or getattr(error, "status", None) not in (None, *_TAIL_FAULTS):
                raise
            warn(f"The range ends at {_PAPER_R_MAX:g}, which --r-max changes. {error}")
        command(dataclasses.replace(common, r_max=_PAPER_R_MAX), **given)

    own = list(inspect.signature(command).parameters.values())[1:]
    kind = inspect.Parameter.KEYWORD_ONLY
    shared = [inspect.Parameter(f.name, kind, default=f.default, annotation=f.type) for f in fields]
    wrapper.__dict__["__signature__"] = inspect.Signature([*own, *shared])
    wrapper.__annotations__ = {p.name: p.annotation for p in [*own, *shared]}
    return wrapper


def numbers(items: list[str], option: str) -> np.ndarray:
    """Values written as 1,2,5 or as first:last:count, in one option or several."""
    parts = []
    for text in ",".join(items).split(","):
        try:
            values = [float(value) for value in text.split(":")]
        except ValueError:
            values = []
        if len(values) == 3 and values[2].is_integer() and 1 <= values[2] <= MAX_POINTS:
            parts.append(np.linspace(values[0], values[1], int(values[2])))
        elif len(values) == 1:
            parts.append(values)
        else:
            raise ValueError(
                f"{option} takes numbers such as 1,2,5, or first:last:count with a count up to "
                f"{MAX_POINTS}, not {text!r}."
            )
    return np.concatenate(parts)
