"""Formulas as PLUMED reads them: the FUNC of CUSTOM, and numbers such as -pi/2. None is run as Python."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

_TOKEN = re.compile(r"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|([A-Za-z_]\w*)|([-+*/^(),]))")
_MULTIPLE_OF_PI = re.compile(r"^([-+]?[\d.]+)pi$")
_CONSTANTS = {
    "e": math.e,
    "pi": math.pi,
    "pi_2": math.pi / 2,
    "pi_4": math.pi / 4,
    "ln2": math.log(2),
    "ln10": math.log(10),
    "sqrt2": math.sqrt(2),
    "sqrt1_2": math.sqrt(0.5),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_SAME_IN_NUMPY = "sqrt exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh square abs floor ceil"
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _SAME_IN_NUMPY.split()} | {
    "min": np.minimum,
    "max": np.maximum,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "step": lambda x: 1.0 * (x >= 0),
    "delta": lambda x: 1.0 * (x == 0),
    "cube": lambda x: x**3,
    "recip": lambda x: 1 / x,
    "select": lambda test, yes, no: np.where(test != 0, yes, no),
}


class FormulaError(ValueError):
    """The formula is malformed, or uses a name that is not known here."""


def evaluate(formula: str, values: Mapping[str, Any]) -> Any:
    """Evaluate one of PLUMED's formulas, for the numbers or arrays that `values` gives its variables.

    Definitions may follow the formula, as in ``a^2; a=x-1``. Raise a FormulaError if it cannot be evaluated.
    """
    main, *definitions = formula.split(";")
    known = {**_CONSTANTS, **values}
    try:
        with np.errstate(all="ignore"):
            for definition in reversed(definitions):
                name, _, text = definition.partition("=")
                known[name.strip()] = _evaluate_node(_syntax_tree(text), known)
            return _evaluate_node(_syntax_tree(main), known)
    except (AttributeError, KeyError, RecursionError, SyntaxError, TypeError) as error:
        raise FormulaError(f"cannot evaluate {formula!r}") from error


def constant(word: str) -> float:
    """Return the number that a keyword's value stands for, such as "1.5", "2pi" or "-pi/2", or raise a FormulaError."""
    try:
        return float(word)
    except ValueError:
        formula = _MULTIPLE_OF_PI.sub(r"\1*pi", word.lower())
        return float(evaluate(formula, {}))


@lru_cache(maxsize=1024)
def _syntax_tree(text: str) -> ast.expr:
    """Parse one of PLUMED's expressions into Python's syntax tree, in which every name has a leading underscore.

    Python's grammar has the same precedence, once ^ is ** and no name can be one of its keywords.
    """
    if _TOKEN.sub("", text).strip():
        raise SyntaxError(text)
    words = []
    for number, name, sign in _TOKEN.findall(text):
        if number:
            words.append(repr(float(number)))
        elif name:
            words.append(f"_{name}")
        else:
            words.append(sign.replace("^", "**"))
    return ast.parse(" ".join(words), mode="eval").body


def _evaluate_node(node: Any, known: Mapping[str, Any]) -> Any:
    """Evaluate a formula's syntax tree with NumPy. `known` has the value of each name, less its leading underscore."""
    if isinstance(node, ast.Constant):
        return np.float64(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return known[node.id[1:]]
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_evaluate_node(node.operand, known))
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_evaluate_node(node.left, known), _evaluate_node(node.right, known))
    function = _FUNCTIONS[node.func.id[1:]]  # all else must be a call
    return function(*(_evaluate_node(argument, known) for argument in node.args))
