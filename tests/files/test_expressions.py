import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fvi import InputError
from fvi.files.expressions import FUNCTIONS, parse

fuzz = settings(max_examples=300)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3*pi", 3 * math.pi),
        ("3π", 3 * math.pi),
        ("−2 × 3 ÷ 4", -1.5),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("1 + 2^2*3", 13),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("3² + 10⁻¹", 9.1),
        ("2√4 + √(9)", 7),
        (".5E+1 + 5.", 10),
        ("SIN(Pi / 2)\xa0+ ln(e)", 2),
        ("atan2(1, 1) - arctan(1)", 0),
        ("where(1 < 2 and not 2 ≤ 1, 5, 6)", 5),
        ("(1 < 2) - (3 < 2 < 4) + (1 < 2 | 2 < 1)", 2),
        ("clip(5, 0, 2) + min(1, 2) + max(1, 2) + mod(7, 4)", 8),
        ("-∞", -math.inf),
    ],
)
def test_constants(text, value):
    assert parse(text) == pytest.approx(value)


def test_functions_take_arrays_and_numbers():
    f = parse("where(0 < x < 1, sqrt(x), -y)", ("x", "y"))
    np.testing.assert_array_equal(f(np.array([-1, 0.25, 4]), 3), [-3, 0.5, -3])
    assert f(0.25, 0) == 0.5
    assert parse("t", ("t", "x"))(2, np.zeros(3)).tolist() == [2, 2, 2]


def test_an_undefined_value_names_the_key_and_the_place():
    with pytest.raises(InputError, match=r"bounds\.upper: 'log\(t\)' is undefined at t = -2"):
        parse("log(t)", ("t",), "bounds.upper")(np.array([1, -2.0]))


def test_a_long_sum_needs_no_recursion():
    assert parse("+".join("t" * 4000), ("t",))(0.5) == 2000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "unknown function"),
        ("open('f')", "unknown function"),
        ("t.real", "expected an operator"),
        ("sin.__doc__", "expected '\\('"),
        ("[t][0]", "expected a number"),
        ("lambda: 1", "'lambda' is unknown"),
        ("'a' * 9", "expected a number"),
        ("1 if t else 2", "expected an operator"),
        ("sine(t)", "did you mean 'sin'"),
        ("T", "names allowed here are t, pi"),
        ("2t", r"product with \*"),
        ("1,5", "comma is ambiguous"),
        ("sin(0,5)", "decimals with a point"),
        ("(1", "got the end"),
        ("", "got the end"),
        ("1/0", "divides by zero"),
        ("sqrt(-1)", "undefined"),
        ("1e999", "too large"),
        ("9**9**9", "exceeds the limit of 10,000"),
        ("t^(10^6)", "exceeds the limit of 10,000"),
        ("10^400", "too large"),
        ("(" * 51 + "t" + ")" * 51, "limit of 50 levels"),
        ("-" * 5000 + "t", "limit of 50 levels"),
        ("t+" * 5001 + "t", "limit of 10,000 characters"),
        ("(0<" * 40 + "t" + "<1)" * 40, "nest too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"^key: in .*{cause}"):
        parse(text, ("t",), "key")


def test_the_deepest_nesting_that_is_allowed_works():
    assert parse("abs(" * 50 + "t" + ")" * 50, ("t",))(-2) == 2


WORDS = [
    *FUNCTIONS,
    *[
        "t",
        "pi",
        "inf",
        "0",
        "1",
        "9",
        "1e308",
        ".5",
        "and",
        "or",
        "not",
        "(",
        "(",
        ")",
        ")",
        ",",
        "+",
        "-",
        "*",
        "/",
        "^",
        "**",
        "<",
        "==",
        ".",
        "_",
        "²",
        "√",
    ],
]


@fuzz
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join)))
def test_any_text_gives_numbers_or_a_message(text):
    with contextlib.suppress(InputError):
        value = parse(text, ("t",))
        result = value(np.linspace(-1, 1, 3)) if callable(value) else np.full(3, value)
        assert result.shape == (3,)
        assert not np.isnan(result).any()


def extend(inner):
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner),
        st.builds(
            lambda form, text: form.format(text),
            st.sampled_from(["-{}", "({})", "sin({})", "({})**2", "{} / 4"]),
            inner,
        ),
    )


@fuzz
@given(st.recursive(st.sampled_from(["t", "2.0", "0.3"]), extend, max_leaves=8))
def test_precedence_is_pythons(text):
    value = parse(text, ("t",))
    expected = eval(text, {"t": 0.7, "sin": math.sin})
    assert (value(0.7) if callable(value) else value) == pytest.approx(expected, abs=1e-9)
