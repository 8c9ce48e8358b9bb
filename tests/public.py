"""The public interface as text. `python -m tests.public > tests/public.txt` records additions."""

import dataclasses
import inspect

import typer

import jaxnumerov as jn
from jaxnumerov import _cli

PROBLEMS = (jn.Radial, jn.Line, jn.Periodic, jn.Coupled, jn.Rotor)


def objects():
    """Every public function and class, and the methods of those."""
    for module in (jn, jn.analysis, jn.atoms, jn.nuclear, jn.plot, jn.potentials, jn.units):
        for name in module.__all__:
            item = getattr(module, name)
            if not inspect.ismodule(item):
                yield f"{module.__name__}.{name}", item
            for own, method in vars(item).items() if inspect.isclass(item) else ():
                if inspect.isfunction(method) and own[0] != "_":
                    yield f"{module.__name__}.{name}.{own}", method


def _describe(item):
    if item is jn.Status:
        return ": " + " ".join(f"{status.name}={status.value}" for status in item)
    if inspect.isclass(item) and not (
        issubclass(item, jn.potentials.Potential) or item in PROBLEMS
    ):
        fields = (
            [field.name for field in dataclasses.fields(item)]
            if dataclasses.is_dataclass(item)
            else []
        )
        fields += [name for name, value in inspect.getmembers(item) if isinstance(value, property)]
        return ": " + " ".join(sorted(name for name in fields if name[0] != "_"))
    parameters = inspect.signature(
        item.__init__ if inspect.isclass(item) else item
    ).parameters.values()
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    )


def text():
    lines = [(name + _describe(item)).rstrip() for name, item in objects()]
    for name, command in typer.main.get_command(_cli.app).commands.items():
        lines.append(f"jaxnumerov {name} " + " ".join(option.opts[0] for option in command.params))
    return "\n".join(lines)


if __name__ == "__main__":
    print(text())
