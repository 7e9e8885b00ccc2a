"""Arithmetic as people write it, parsed into a list of NumPy calls and never run as Python."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from fvi.errors import InputError
from fvi.text import LOOK_ALIKES
from fvi.validation import describe, unknown_name

T = TypeVar("T")

MAX_LENGTH = 10_000
MAX_DEPTH = 50
MAX_EXPONENT = 10_000

#: A number, the name of a variable, or a function with the number of values that it takes.
_Step = float | str | tuple[Callable[..., Any], int]

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}

_UNARY = "sin cos tan sinh cosh tanh exp log log10 log2 sqrt abs sign floor ceil".split()  # noqa: SIM905
_INVERSE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    **{a + name: (getattr(np, f"arc{name}"), 1) for name in _INVERSE for a in ("a", "arc")},
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    **dict.fromkeys(("min", "minimum"), (np.minimum, 2)),
    **dict.fromkeys(("max", "maximum"), (np.maximum, 2)),
    "ln": (np.log, 1),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
}

COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

_SIGNS = str.maketrans(
    {
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("÷∕", "/"),
        "π": " pi ",
        "∞": " inf ",
        "√": " sqrt ",
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
        "^": "**",
        "&": " and ",
        "|": " or ",
    }
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|[^\W\d]\w*|\*\*|[<>=!]=|\S")


class Expression:
    """A function of its variables, which takes numbers or arrays in their order."""

    def __init__(self, text: str, variables: Sequence[str], steps: list[_Step], name: str) -> None:
        self.text = self.__name__ = text
        self.variables = tuple(variables)
        self.name = name
        #: The variables that it depends on.
        self.used = frozenset(step for step in steps if isinstance(step, str))
        #: The calls and their arguments, in postfix order.
        self.steps = steps

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_steps" in state:  # Its name in release 0.1.0.
            self.steps = vars(self).pop("_steps")

    def __call__(self, *values: Any) -> Any:
        arrays = np.broadcast_arrays(*(np.asarray(value, dtype=np.float64) for value in values))
        if len(arrays) < len(self.variables) and self.used <= set(self.variables[: len(arrays)]):
            known = dict(zip(self.variables, arrays, strict=False))
        elif len(arrays) == len(self.variables):
            known = dict(zip(self.variables, arrays, strict=True))
        else:
            raise InputError(
                f"{self.name}: {self!r} does not fit a domain of dimension {len(arrays)}"
            )
        result = _evaluate(self.steps, known)
        if np.isnan(result).any():
            first = np.argmax(np.isnan(result))
            place = ", ".join(f"{name} = {at.flat[first]:.6g}" for name, at in known.items())
            raise InputError(f"{self.name}: {describe(self.text)} is undefined at {place}")
        return np.broadcast_to(result, arrays[0].shape).copy()[()]

    def unchecked(self, *values: Any) -> Any:
        """The value, with NaN where it is undefined. It is not copied, nor broadcast."""
        return _evaluate(self.steps, dict(zip(self.variables, values, strict=True)))

    def __repr__(self) -> str:
        return f"the function {describe(self.text)} of {', '.join(self.variables)}"


def parse(text: str, variables: Sequence[str] = (), name: str = "the value") -> float | Expression:
    """A number if `text` holds none of the variables, else a function of them all.

    `name` says in error messages where the text comes from.
    """
    try:
        steps = _ExpressionParser(text, variables).parse()
        if any(isinstance(step, str) for step in steps):
            return Expression(text, variables, steps, name)
        if math.isnan(value := float(_evaluate(steps, {}))):
            raise InputError("it is undefined")
    except InputError as error:
        raise InputError(f"{name}: in {describe(text)}, {error}") from None
    return value


def fold(steps: Sequence[_Step], leaf: Callable[[float | str], T], call: Callable[..., T]) -> T:
    """Run steps on any kind of value: `leaf` makes one, and `call` applies a function to some."""
    stack: list[T] = []
    for step in steps:
        if isinstance(step, tuple):
            function, count = step
            stack[-count:] = [call(function, *stack[-count:])]
        else:
            stack.append(leaf(step))
    return stack[0]


def _evaluate(steps: Sequence[_Step], variables: dict[str, Any]) -> Any:
    with np.errstate(all="ignore"):  # `where` computes both branches everywhere.
        return fold(
            steps,
            lambda step: variables[step] if isinstance(step, str) else step,
            lambda function, *arguments: np.asarray(function(*arguments), dtype=np.float64),
        )


class _ExpressionParser:
    """Recursive descent with Python's precedence. Each rule appends its steps in postfix order."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"the length exceeds the limit of {MAX_LENGTH:,} characters")
        text = text.translate(LOOK_ALIKES)
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda up: f"**{up[0].translate(_SUPERSCRIPTS)} ", text)
        text = re.sub(r"(?<=[0-9])\s*(?=[π√])", "*", text.replace("&&", "&").replace("||", "|"))
        self.text = text.translate(_SIGNS)
        self.tokens = ["", *reversed(_TOKEN.findall(self.text))]
        self.variables = variables
        self.steps: list[_Step] = []
        self.depth = 0

    def parse(self) -> list[_Step]:
        self.either()
        self.expect("")
        return self.steps

    def either(self) -> None:
        self.sequence(self.both, {"or": np.logical_or})

    def both(self) -> None:
        self.sequence(self.negation, {"and": np.logical_and})

    def negation(self) -> None:
        if self.accept("not"):
            self.nested(self.negation)
            self.apply(np.logical_not, 1)
        else:
            self.comparison()

    def comparison(self) -> None:
        self.sum()
        previous: list[_Step] = []
        while self.tokens[-1] in COMPARISONS:
            function = COMPARISONS[self.tokens.pop()]
            # a < b < c means a < b and b < c.
            self.steps += previous
            start = len(self.steps)
            self.sum()
            chained, previous = bool(previous), self.steps[start:]
            self.apply(function, 2)
            if chained:
                self.apply(np.logical_and, 2)
            if len(self.steps) > 2 * MAX_LENGTH:
                raise InputError("chains of comparisons nest too deeply")

    def sum(self) -> None:
        self.sequence(self.product, {"+": np.add, "-": np.subtract})

    def product(self) -> None:
        self.sequence(self.signed, {"*": np.multiply, "/": np.divide})

    def signed(self) -> None:
        if self.accept("-"):
            self.nested(self.signed)
            self.apply(np.negative, 1)
        elif self.accept("+"):
            self.nested(self.signed)
        else:
            self.power()

    def power(self) -> None:
        self.atom()
        if self.accept("**"):
            self.nested(self.signed)
            exponent = self.steps[-1]
            if isinstance(exponent, float) and abs(exponent) > MAX_EXPONENT:
                raise InputError(f"the exponent {exponent:g} exceeds the limit of {MAX_EXPONENT:,}")
            self.apply(np.power, 2)

    def atom(self) -> None:
        token = self.tokens[-1]
        if self.accept("("):
            self.nested(self.either)
            self.expect(")")
        elif _NUMBER.fullmatch(token):
            if math.isinf(value := float(self.tokens.pop())):
                raise InputError(f"{describe(token)} is too large for floating point")
            self.steps.append(value)
        elif token in self.variables:
            self.steps.append(self.tokens.pop())
        elif token.lower() in CONSTANTS:
            self.steps.append(CONSTANTS[self.tokens.pop().lower()])
        elif token.lower() in FUNCTIONS:
            self.call(self.tokens.pop().lower())
        elif not token.isidentifier():
            raise self.unexpected("a number, a name or '('")
        elif self.tokens[-2] == "(":
            raise unknown_name("function", token, FUNCTIONS)
        else:
            allowed = ", ".join([*self.variables, *CONSTANTS])
            raise InputError(f"{describe(token)} is unknown; the names allowed here are {allowed}")

    def call(self, name: str) -> None:
        function, wanted = FUNCTIONS[name]
        if name == "sqrt" and _NUMBER.fullmatch(self.tokens[-1]):  # As in √2.
            self.atom()
            self.apply(function, 1)
            return
        self.expect("(")
        count = 0
        while not count or self.accept(","):
            self.nested(self.either)
            count += 1
        self.expect(")")
        if count != wanted:
            hint = "; write decimals with a point, not a comma" * (count > wanted)
            raise InputError(
                f"{name} takes {wanted} argument{'s' * (wanted > 1)}, got {count}{hint}"
            )
        self.apply(function, count)

    def sequence(self, operand: Callable[[], None], operators: dict[str, np.ufunc]) -> None:
        operand()
        while self.tokens[-1] in operators:
            function = operators[self.tokens.pop()]
            operand()
            self.apply(function, 2)

    def nested(self, rule: Callable[[], None]) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"the nesting exceeds the limit of {MAX_DEPTH} levels")
        rule()
        self.depth -= 1

    def apply(self, function: Callable[..., Any], count: int) -> None:
        """Append a call, or its value if all its arguments are numbers."""
        arguments = self.steps[-count:]
        self.steps.append((function, count))
        if all(isinstance(argument, float) for argument in arguments):
            value = float(_evaluate(self.steps[-count - 1 :], {}))
            if math.isinf(value) and math.inf not in arguments and -math.inf not in arguments:
                raise InputError("a value is too large for floating point, or divides by zero")
            self.steps[-count - 1 :] = [value]

    def accept(self, token: str) -> bool:
        found = self.tokens[-1] == token
        if found:
            self.tokens.pop()
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(repr(token) if token else "an operator")

    def unexpected(self, wanted: str) -> InputError:
        token = self.tokens[-1]
        if token == "," and re.search(r"\d,\d", self.text):
            return InputError("a comma is ambiguous: write 1.5, 1500, or [1, 5] for a list")
        hint = ""
        if wanted != "'('" and (token == "(" or token[:1].isalnum()):
            hint = "; write a product with *"
        return InputError(f"expected {wanted}, got {describe(token) if token else 'the end'}{hint}")
