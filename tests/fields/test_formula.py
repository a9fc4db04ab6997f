import contextlib
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lod_hpc.errors import InputError
from lod_hpc.fields.formula import Formula

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1.5),
        ("-y^2", -9),
        ("2^3**2", 512),
        ("2^-1", 0.5),
        ("7/2 - 7//2 + 7 % 4", 3.5),
        (" SIN(Pi*X)\n + ln(e)", 2),
        ("min(x, y, 0.25) + max(x, y)", 3.25),
        ("where(x < 1 & y > 5, 10, 20)", 20),
        ("x > 1 || not y > 5", 1),
        ("(0 < x < 1) + (0 < y < 1) - (x == 0.5)", 0),
        ("-(x < 1)", -1),
        ("4 if y >= 3 else 5", 4),
        ("atan2(y, y) + asin(1)", 3 * math.pi / 4),
        ("2×π − y²", 2 * math.pi - 9),
        ("1e-3 + erf(x)", 1e-3 + math.erf(0.5)),
        ("+".join(["x"] * 600), 300),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, expected):
    assert Formula(text)(0.5, 3) == pytest.approx(expected, rel=1e-15)


def test_the_result_is_a_new_array_of_the_points_shape():
    x, y = np.zeros((1, 3)), np.zeros((2, 1))
    assert Formula("2")(x, y).tolist() == [[2, 2, 2]] * 2
    assert not np.shares_memory(Formula("x")(x), x)


@pytest.mark.parametrize("text", ["1/x", "log(x - 1)", "9^9^9^9", "(-1)^0.5", "9" * 400])
def test_undefined_values_are_not_finite_and_do_not_warn(text):
    assert not np.isfinite(Formula(text)(np.zeros(2))).any()


def test_variables():
    formula = pickle.loads(pickle.dumps(Formula("x + pi*z")))
    assert formula.variables == {"x", "z"}
    with pytest.raises(InputError, match="uses z"):
        formula(1, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t + 1", "unknown name 't'"),
        ("foo(x)", "unknown function 'foo'"),
        ("__import__(os)", "unknown function"),
        ("open('f')", "contains"),
        ("x.real", "not arithmetic"),
        ("1j", "not arithmetic"),
        ("sin(x, y)", "2 arguments"),
        ("max(x)", "too few"),
        ("2x", "write products out"),
        ("1,5", "with a point"),
        ("", "cannot be parsed"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("-" * 1000 + "x", "nested"),
        ("-" * 19000 + "x", "nested"),
        ("x^" * 1000 + "x", "nested"),
        ("x+" * 20000 + "x", "longer"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Formula(text)


WORDS = [*"xyz()+-*/^%<>=,.&| 019e", "sin(", "max(", "where(", " if ", " else ", "not ", " in "]


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(WORDS), max_size=8).map("".join) | st.text(max_size=6))
def test_any_text_is_a_formula_or_is_refused(text):
    with contextlib.suppress(InputError):
        assert Formula(text)(np.ones(2), 2, 3).shape == (2,)
