"""A formula in space and time as a sum of products g(t) f(x, y, z), where its text shows one."""

import ast

from lod_hpc.errors import InputError
from lod_hpc.fields.formula import Formula

_MOST_TERMS = 16
# The text of each g, and that of its f.
_Terms = dict[str, str]


class _Inseparable(Exception):
    pass


def separate(formula: Formula) -> dict[str, Formula] | None:
    """The f for the text of each g, or None if there is no short sum of this kind."""
    if "t" not in formula.variables:
        return {"1": formula}
    try:
        return {pulse: Formula(shape) for pulse, shape in _terms(formula.parse()).items()}
    except (_Inseparable, RecursionError, InputError):  # the last for parts that grow too deep
        return None


def _terms(node: ast.expr) -> _Terms:
    names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    if "t" not in names:
        return {"1": f"({ast.unparse(node)})"}  # so that sums need no brackets, which would nest
    if not names & {"x", "y", "z"}:
        return {ast.unparse(node): "1"}
    match node:
        case ast.UnaryOp(op=ast.USub()):
            return _negated(_terms(node.operand))
        case ast.BinOp(op=ast.Add()):
            return _sum(_terms(node.left), _terms(node.right))
        case ast.BinOp(op=ast.Sub()):
            return _sum(_terms(node.left), _negated(_terms(node.right)))
        case ast.BinOp(op=ast.Mult()):
            return _product(_terms(node.left), _terms(node.right))
        case ast.BinOp(op=ast.Div()) if len(divisor := _terms(node.right)) == 1:
            ((pulse, shape),) = divisor.items()
            inverse = {"1" if pulse == "1" else f"1/({pulse})": f"1/({shape})"}
            return _product(_terms(node.left), inverse)
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=2)):
            return _product(_terms(node.left), _terms(node.left))
        case ast.Call(func=ast.Name(id="sin" | "cos" as name), args=[argument]):
            time, place = _summands(_terms(argument))
            if name == "sin":
                return {f"sin({time})": f"cos({place})", f"cos({time})": f"sin({place})"}
            return {f"cos({time})": f"cos({place})", f"sin({time})": f"-sin({place})"}
    raise _Inseparable


def _summands(terms: _Terms) -> tuple[str, str]:
    """The two parts of g(t) + f(x, y, z)."""
    timed = {pulse: shape for pulse, shape in terms.items() if pulse != "1"}
    if any(Formula(shape).variables for shape in timed.values()):
        raise _Inseparable
    return " + ".join(map(_times, timed, timed.values())), terms.get("1", "0")


def _negated(terms: _Terms) -> _Terms:
    return {pulse: f"-({shape})" for pulse, shape in terms.items()}


def _sum(first: _Terms, second: _Terms) -> _Terms:
    both = {pulse: f"{first[pulse]} + {second[pulse]}" for pulse in first if pulse in second}
    if len(total := first | second | both) > _MOST_TERMS or sum(map(len, total.values())) > 10_000:
        raise _Inseparable
    return total


def _product(first: _Terms, second: _Terms) -> _Terms:
    total: _Terms = {}
    for pulse, shape in first.items():
        for other_pulse, other_shape in second.items():
            total = _sum(total, {_times(pulse, other_pulse): _times(shape, other_shape)})
    return total


def _times(first: str, second: str) -> str:
    return second if first == "1" else first if second == "1" else f"({first}) * ({second})"
