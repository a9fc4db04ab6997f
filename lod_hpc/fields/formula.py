"""Formulas in x, y and z. The text is parsed into a list of NumPy operations, never executed."""

import ast
import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.errors import InputError
from lod_hpc.support.arrays import Floats

MAX_LENGTH = 20_000
MAX_DEPTH = 100


class Operation(NamedTuple):
    """A function, and how many values it takes from the top of the stack."""

    function: Callable[..., Any]
    arity: int


# A step pushes a number, pushes a variable, or applies an operation.
Step = float | str | Operation


def _fold(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


def _chain(tests: list[np.ufunc]) -> Callable[..., Any]:
    """The comparison `a < b <= c`, which holds where every link does."""
    return lambda *values: _fold(np.logical_and)(
        *(test(*pair) for test, pair in zip(tests, itertools.pairwise(values), strict=True))
    )


_CONSTANTS = {"pi": math.pi, "e": math.e}
_VARIABLES = ("x", "y", "z", "t")
_ANGLE_FUNCTIONS = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHER_FUNCTIONS = ("exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil", "round")
_FUNCTIONS = {
    **{name: Operation(getattr(np, name), 1) for name in _ANGLE_FUNCTIONS + _OTHER_FUNCTIONS},
    **{
        prefix + name: Operation(getattr(np, "arc" + name), 1)
        for name in _ANGLE_FUNCTIONS
        for prefix in ("a", "arc")
    },
    "ln": Operation(np.log, 1),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), 1),
    "atan2": Operation(np.arctan2, 2),
    "arctan2": Operation(np.arctan2, 2),
    "hypot": Operation(np.hypot, 2),
    "mod": Operation(np.mod, 2),
    "pow": Operation(np.power, 2),
    "where": Operation(np.where, 3),
}
_FOLDS = {"min": _fold(np.minimum), "max": _fold(np.maximum)}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Respelt before parsing, so that ^, & and | bind as they do on paper.
_SPELLINGS = str.maketrans(
    {"^": "**", "&": " and ", "|": " or ", "−": "-", "×": "*", "·": "*", "π": "pi"}
    | {"²": "**2", "³": "**3", "≤": "<=", "≥": ">="}
)


class Formula:
    """A formula such as `1 + where(x < 0.5, sin(pi*y)^2, 0)`. A comparison gives 0 or 1.

    Attributes:
        text: the formula as it was given.
        timed: whether it may use the time t.
        variables: those of x, y, z and t that it uses.
    """

    def __init__(self, text: str, timed: bool = False) -> None:
        self.text, self.timed = text, timed
        self._names = _VARIABLES if timed else _VARIABLES[:3]
        self._steps = self._flatten(self.parse())
        self.variables = frozenset(step for step in self._steps if isinstance(step, str))

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        return Formula, (self.text, self.timed)

    def __call__(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        t: ArrayLike | None = None,
    ) -> Floats:
        """The values at the given points. Where the formula is undefined they are not finite."""
        given = {
            name: np.asarray(value, np.float64)
            for name, value in zip(_VARIABLES, (x, y, z, t), strict=True)
            if value is not None
        }
        if missing := sorted(self.variables - set(given)):
            raise self._refusal(f"uses {missing[0]}, but the problem has only {', '.join(given)}")
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, Operation):
                    stack[-step.arity :] = [np.asarray(step.function(*stack[-step.arity :]), float)]
                else:
                    stack.append(given[step] if isinstance(step, str) else step)
        shape = np.broadcast_shapes(*(value.shape for value in given.values()))
        return np.array(np.broadcast_to(stack[0], shape), np.float64)

    def at(self, time: float) -> "Formula":
        """The formula with this value for t."""
        return Formula(re.sub(r"(?<![A-Za-z_])[tT](?![A-Za-z0-9_])", f"({time:.17g})", self.text))

    def _refusal(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 70 else self.text[:67] + "..."
        return InputError(f"the formula {shown!r} {cause}.")

    def _too_deep(self) -> InputError:
        return self._refusal(f"is nested too deeply. Use at most {MAX_DEPTH} levels")

    def parse(self) -> ast.expr:
        """The syntax tree, in Python's spelling."""
        if len(self.text) > MAX_LENGTH:
            raise self._refusal(f"is longer than {MAX_LENGTH} characters. Give an array instead")
        source = re.sub(r"([&|])\1", r"\1", self.text.lower()).translate(_SPELLINGS)
        if stray := re.search(r"[^a-z0-9_\s.,()+\-*/%<>=!]", source):
            raise self._refusal(f"contains {stray[0]!r}, which has no meaning there")
        if max(itertools.accumulate((c == "(") - (c == ")") for c in f" {source}")) > MAX_DEPTH:
            raise self._too_deep()
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(" ".join(source.split()), mode="eval").body
        except (RecursionError, MemoryError) as error:
            raise self._too_deep() from error
        except SyntaxError as error:
            raise self._refusal(
                "cannot be parsed. Close every bracket and write products out, as in 2*sin(pi*x)"
            ) from error

    def _flatten(self, tree: ast.expr) -> list[Step]:
        """The steps in postfix order, found without recursion so that a long sum is no problem."""
        steps = []
        pending = [(tree, 0)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise self._too_deep()
            step, operands = self._translate(node)
            steps.append(step)
            left = node.left if isinstance(node, ast.BinOp) else None
            pending += [(operand, depth + (operand is not left)) for operand in operands]
        return steps[::-1]

    def _translate(self, node: ast.expr) -> tuple[Step, list[ast.expr]]:
        """The step for one node, and the nodes that it takes."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return (float(number) if number.real < 10**308 else math.inf), []
            case ast.Name(id=name) if name in self._names or name in _CONSTANTS:
                return _CONSTANTS.get(name, name), []
            case ast.Name(id=name):
                known = ", ".join(self._names)
                raise self._refusal(f"uses the unknown name {name!r}. Use {known}, pi and e")
            case ast.UnaryOp(op=operator) if type(operator) in _OPERATORS:
                return Operation(_OPERATORS[type(operator)], 1), [node.operand]
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                return Operation(_OPERATORS[type(operator)], 2), [node.left, node.right]
            case ast.BoolOp(op=operator, values=values):
                return Operation(_fold(_OPERATORS[type(operator)]), len(values)), values
            case ast.Compare(ops=tests) if all(type(test) in _OPERATORS for test in tests):
                chain = _chain([_OPERATORS[type(test)] for test in tests])
                return Operation(chain, len(tests) + 1), [node.left, *node.comparators]
            case ast.IfExp():
                return _FUNCTIONS["where"], [node.test, node.body, node.orelse]
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._function(name, len(arguments)), arguments
            case ast.Tuple():
                raise self._refusal("is not one value. Write decimals with a point, as in 1.5")
        raise self._refusal("is not arithmetic. Use numbers, x, y, z, operators and functions")

    def _function(self, name: str, count: int) -> Operation:
        if name in _FOLDS:
            if count < 2:
                raise self._refusal(f"gives {name} too few arguments. It takes two or more")
            return Operation(_FOLDS[name], count)
        if name not in _FUNCTIONS:
            known = ", ".join(sorted([*_FUNCTIONS, *_FOLDS]))
            raise self._refusal(f"uses the unknown function {name!r}. Use one of {known}")
        if count != _FUNCTIONS[name].arity:
            raise self._refusal(f"gives {name} {count} arguments, not {_FUNCTIONS[name].arity}")
        return _FUNCTIONS[name]
