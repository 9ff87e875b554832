"""Whatever the readers are given, they return a valid result or raise InputError.

Set CERTIFY_FUZZ to a factor, such as 50, for a longer run.
"""

import contextlib
import os
from fractions import Fraction
from pathlib import Path

import sympy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from certify.design import (
    fingerprint,
    from_document,
    load_design,
    shipped_designs,
    shipped_models,
    to_document,
)
from certify.design.expressions import parse
from certify.design.quantities import read_quantity, si_unit
from certify.errors import InputError

SYMBOLS = {name: sympy.Symbol(name) for name in ("a", "b", "E")}
FUNCTIONS = ("der", "mid", "sin", "cos", "exp", "sqrt")
DESIGN = shipped_designs()["hess-fixed-p"].read_text("utf-8").replace('"hess"', '"m.toml"')
MODEL = shipped_models()["hess"].read_text("utf-8")
DOCUMENTED = load_design(shipped_designs()["hess-fixed-p"])


def fuzz(examples):
    return settings(
        max_examples=examples * int(os.environ.get("CERTIFY_FUZZ", "1")),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def soup(words):
    pieces = st.sampled_from([*words.split(), " "])
    return st.lists(pieces | pieces | pieces | st.characters(), max_size=12).map("".join)


expressions = soup("a b E 0 1 9 0.5 1e400 + - − * / ^ ** ( ) ² der( mid( exp( sqrt( sin( , .")
quantities = soup("0 1 4.7 1e99 e - , . / ^ ⁻² ± % : [ ] ( ) * · inf nan V mF s kHz rpm °C Ah")
toml_values = st.sampled_from(
    [
        *("0", "-1", "1e400", "nan", "-inf", "true", "1979-05-27", "07:32:00", "0x7f", '""', "[]"),
        *("{}", "[0, 1]", "[[1, 2], [3]]", "[{ a = 1 }]", '{ unit = "V" }', '"V"', '"V_gr"', '"w"'),
        *('"mid(Q)"', '"1/eta_bias"', '"der(w)"', '["inf", 0]', '"\\u0000"', '"A*h"', "", "[", '"'),
    ]
)
json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["0", "-1", "1/3", "inf", "V", "V_gr", "r_B", "loop", "1/eta_bias", "mid(N)"])
    | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=4,
)


@st.composite
def damaged(draw, text):
    """The text with a few of its values, keys or lines changed."""
    for _ in range(draw(st.integers(1, 3))):
        rows = text.split("\n")
        i = draw(st.integers(0, len(rows) - 1))
        parts = rows[i].split(" = ")
        j = draw(st.integers(0, len(parts) - 1))
        _, comma, rest = parts[j].rpartition(", ")
        tail = comma + rest if j < len(parts) - 1 else " }" * ("{" in rows[i])
        parts[j] = draw(toml_values | quantities.map('"{}"'.format)) + tail
        rows[i] = draw(st.sampled_from([" = ".join(parts)] * 4 + ["", rows[i - 7]]))
        text = "\n".join(rows)
    return text.encode(errors="surrogatepass")


def read_and_store(design, model):
    """A design that is accepted must survive the way through a certificate."""
    files = {Path("d.toml"): design, Path("m.toml"): model}

    def read(path):
        if path not in files:
            raise FileNotFoundError(path)
        return files[path]

    try:
        loaded = load_design("d.toml", read=read)
    except InputError as error:
        problems = error.problems
    else:
        problems = None
        assert from_document(to_document(loaded)) == loaded
    assert problems is None or problems[0].file in ("d.toml", "m.toml")


@fuzz(300)
@given(expressions)
def test_expressions(text):
    with contextlib.suppress(InputError):
        result = parse(text, SYMBOLS, FUNCTIONS)
        assert not result.has(sympy.Float, sympy.zoo, sympy.nan, sympy.I)


numbers = st.integers(0, 30).map(lambda n: (str(n / 10), Fraction(n, 10)))


def combined(inner):
    def join(left, operator, right):
        (a, x), (b, y) = left, right
        value = {"+": x + y, "-": x - y, "*": x * y, "/": x / (y * y + 1)}[operator]
        return (f"({a}) / (({b})^2 + 1)" if operator == "/" else f"({a}) {operator} ({b})"), value

    return st.builds(join, inner, st.sampled_from("+-*/"), inner)


@fuzz(100)
@given(st.recursive(numbers | st.just(("a", Fraction(3, 7))), combined, max_leaves=5))
def test_an_expression_has_the_value_that_fractions_give(case):
    text, value = case
    assert parse(text, SYMBOLS).subs(SYMBOLS["a"], sympy.Rational(3, 7)) == value


@fuzz(400)
@given(quantities, st.sampled_from(["", "V", "F", "1/s", None]))
def test_quantities(text, unit):
    with contextlib.suppress(InputError):
        value = read_quantity(text, si_unit(text) if unit is None else unit)
        assert value.low <= value.high


@fuzz(100)
@given(
    st.binary(max_size=40)
    | soup('a model = " \' [ ] { } . , # \\ """ 1 “').map(lambda s: s.encode(errors="replace"))
)
def test_bytes(content):
    read_and_store(content, MODEL.encode())


@fuzz(60)
@given(damaged(DESIGN))
def test_designs(content):
    read_and_store(content, MODEL.encode())


@fuzz(60)
@given(damaged(MODEL))
def test_models(content):
    read_and_store(DESIGN.encode(), content)


@fuzz(150)
@given(st.data())
def test_documents(data):
    root = {"document": to_document(DOCUMENTED)}
    places = list(_places(root))
    for table, key in data.draw(st.lists(st.sampled_from(places), min_size=1, max_size=2)):
        table[key] = data.draw(json_values)
        if isinstance(table, dict) and table is not root and data.draw(st.integers(0, 4)) == 0:
            del table[key]
    try:
        design = from_document(root["document"])
    except InputError:
        return
    assert fingerprint(from_document(to_document(design))) == fingerprint(design)


def _places(part):
    if isinstance(part, dict | list):
        for key in part if isinstance(part, dict) else range(len(part)):
            yield part, key
            yield from _places(part[key])
