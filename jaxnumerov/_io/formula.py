"""Potentials from text. A formula is parsed and checked against a list; it is never executed."""

import ast
import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import potentials
from .._equation import PotentialFunction

MAX_LENGTH = 5000

NAMED: dict[str, Any] = {
    re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower(): getattr(potentials, name)
    for name in potentials.__all__
    if name not in ("PereyBuck", "Potential", "Tabulated", "legendre_terms")
}
_CONSTANTS = {"pi": np.pi, "e": np.e, "I": 1j}
_UNARY = "exp expm1 log log1p log10 sqrt abs sin cos tan sinh cosh tanh arctan"
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    "sech": (lambda x: 1 / np.cosh(x), 1),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
    "inside": (lambda r, edge, a, b: np.where(r < edge, a, b), 4),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: lambda a, b: np.less(a, b) * 1.0,
    ast.LtE: lambda a, b: np.less_equal(a, b) * 1.0,
    ast.Gt: lambda a, b: np.greater(a, b) * 1.0,
    ast.GtE: lambda a, b: np.greater_equal(a, b) * 1.0,
}

#: In postfix order: a number, None for r, or a function and its number of arguments.
_Program = list[Any]


def _instruction(node: ast.AST, names: Mapping[str, Any]) -> tuple[Any, list[ast.expr]]:
    """What `node` does, and its operands."""
    match node:
        case ast.Constant(value=int() | float() | complex() as value) if not isinstance(
            value, bool
        ):
            return (value if isinstance(value, complex) else float(value)), []
        case ast.Name(id=name):
            if name not in names:
                raise ValueError(
                    f"Unknown name {name!r}. Use r, or give it a value as a parameter."
                )
            return names[name], []
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return (_OPERATORS[type(op)], 1), [operand]
        case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]) if (
            type(op) in _OPERATORS
        ):
            return (_OPERATORS[type(op)], 2), [a, b]
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
            if len(args) != _FUNCTIONS[name][1]:
                raise ValueError(
                    f"{name} takes {_FUNCTIONS[name][1]} argument(s), not {len(args)}."
                )
            return _FUNCTIONS[name], args
        case ast.Call(func=ast.Name(id=name)) if name in NAMED:
            raise ValueError(
                f"{name}(…) can only be added to the rest. Put any factor in its strength."
            )
    what = (
        f"The function {node.func.id!r}"
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        else "Part of the formula"
    )
    raise ValueError(
        f"{what} is not allowed. A formula has numbers, r, + - * / ^, single comparisons, and "
        f"{', '.join(_FUNCTIONS)}."
    )


def _compile(root: ast.AST, names: Mapping[str, Any]) -> _Program:
    program, pending = [], [root]
    while pending:
        instruction, operands = _instruction(pending.pop(), names)
        program.append(instruction)
        pending += operands
    return program[::-1]


def _run(program: _Program, r: Any) -> Any:
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for item in program:
            if isinstance(item, tuple):
                stack[-item[1] :] = [item[0](*stack[-item[1] :])]
            else:
                stack.append(r if item is None else item)
    return stack[0]


def _tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"The formula is longer than {MAX_LENGTH} characters. Use a table.")
    try:
        # Python's parser warns of these before it accepts them, and no formula has either.
        if "\\" in text:
            raise SyntaxError("it has a backslash")
        if re.search(r"(?<!\w)\d[\w.]*?(and|else|for|i[fns]|not|or)", text):
            raise SyntaxError("a number runs into a word")
        return ast.parse(
            " ".join(text.replace("^", "**").replace("−", "-").split()), mode="eval"
        ).body
    except SyntaxError as error:
        raise ValueError(f"Cannot read the formula {text[:80]!r}: {error.msg}.") from None
    except (RecursionError, MemoryError):
        raise ValueError("The formula is nested too deeply.") from None


def _value(node: ast.AST, names: Mapping[str, Any]) -> float | complex:
    return np.asarray(_run(_compile(node, names), None)).item()


def constant(text: str) -> float | complex:
    """The value of a formula without r."""
    try:
        return _value(_tree(text), _CONSTANTS)
    except OverflowError:
        raise ValueError("A number in the formula is too large.") from None


def _build(name: str, args: list[Any], keywords: Mapping[Any, Any]) -> potentials.Potential:
    try:
        return NAMED[name](*args, **keywords)
    except TypeError:
        fields = ", ".join(field.name for field in dataclasses.fields(NAMED[name]))
        raise ValueError(
            f"{name} takes the parameters {fields}; only a strength may be complex."
        ) from None


def _sum(tree: ast.expr, names: Mapping[str, Any]) -> PotentialFunction:
    """The named potentials among the terms keep their breakpoints and tails."""
    named: list[Any] = []
    programs, pending = [], [(tree, 1.0)]
    while pending:
        match pending.pop():
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right), sign:
                pending += [(right, -sign if isinstance(op, ast.Sub) else sign), (left, sign)]
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords), 1.0 if (
                name in NAMED
            ):
                values = {keyword.arg: _value(keyword.value, names) for keyword in keywords}
                named.append(_build(name, [_value(arg, names) for arg in args], values))
            case node, sign:
                programs.append((sign, _compile(node, {"x": None, **names, "r": None})))

    def rest(r: Any) -> Any:
        with np.errstate(all="ignore"):
            return sum(sign * _run(program, np.asarray(r)) for sign, program in programs)

    if not named:
        return rest
    total: Any = sum(named)
    return total + rest if programs else total


def parse(text: str, parameters: Mapping[str, float | complex]) -> PotentialFunction:
    """A named potential with these `parameters`, or a formula in r that may use them."""
    name = text.strip().lower().replace("-", "_")
    if name in NAMED:
        return _build(name, [], parameters)
    if re.fullmatch(r"[a-z]{3,}(_[a-z]+)*", name) and text.strip() not in parameters:
        choices = ", ".join(NAMED).replace("_", "-")
        raise ValueError(f"Unknown potential {text!r}. Give a formula in r, or one of {choices}.")
    try:
        return _sum(_tree(text), {**_CONSTANTS, **parameters})
    except OverflowError:
        raise ValueError("A number in the formula is too large.") from None
