import ast
import os
import random
import re
import shutil
import string
import unicodedata
from io import BytesIO
from pathlib import Path

import pytest
import sympy
from pypdf import PdfReader

import certify.check
from certify.design.expressions import der
from certify.errors import InputError, ToolFault
from certify.report import latex
from certify.report.glyphs import drawing
from certify.report.mathematics import Prose, display, equation, expression, inline, symbol
from certify.report.pdf import compile_pdf

PUNCTUATION = r"""50% R&D_x #1 $y$ {a} }{ ~ ^ \ \\ <b> | "q" a--b ,, [x] *y* @z // /* = + ^^41"""
COMMANDS = r"""\input{main.tex} \end{document} \) \( #panic() "; #read("main.typ") ] $ \u{41}"""
needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex")


def source(*blocks):
    return latex.document(blocks, tone="good", stamp="STAMP", head="head", foot="foot")


def everywhere(plain):
    """The text in each kind of place that can hold a user's words."""
    words = latex.text(plain)
    table = latex.table("L1 R1", ("a", "b"), [(words, "x"), (words, latex.code(plain))])
    card = latex.card("bad", words, "", [inline(symbol(plain))])
    return source(latex.title(words), latex.item(words), table, card)


@pytest.mark.parametrize("plain", [PUNCTUATION, COMMANDS], ids=["punctuation", "commands"])
def test_text_comes_out_as_typed(route, pages, plain):
    (page,) = pages(compile_pdf(everywhere(plain), {}))
    assert page.count("".join(plain.split())) == 7


def test_random_text_never_breaks_the_document(route, pages):
    pieces = [
        *string.punctuation,
        *" \n\0é√电V1",
        "\u0304",
        "ab.cd",
        "x_1",
        "der(",
        "initial.",
        "WORD0",
    ]
    draw, rows = random.Random(0), []
    for _ in range(200):
        plain = "".join(draw.choices(pieces, k=draw.choice([1, 3, 9, 30])))
        sentence = Prose({"x_1", plain[:2]}).sentence(plain)
        rows.append((latex.text(plain), sentence, inline(symbol(plain)) + latex.code(plain)))
    text = pages(compile_pdf(source(latex.table("L1 L1 L1", "abc", rows), "the end"), {}))
    assert "theend" in text[-1]


def test_accents_come_out_and_a_missing_glyph_is_a_warning(route, pages, caplog):
    unknown = "\U00013001"  # A hieroglyph, as some machines have fonts for Chinese.
    tex = source(latex.text(f"cafe\u0301 naïve 直流 {unknown} \x1b[31m \u202e"))
    (page,) = pages(compile_pdf(tex, {}))
    assert "café naïve 直流" in tex
    assert r"\x1b[31m\u202e" in page
    assert "caf" in page
    for character in ("直", unknown):
        code = f"U+{ord(character):04X}"
        assert character in page or (code in page and code in caplog.text)
    if route == "typst":
        assert "cafénaïve" in page


def test_every_character_that_is_said_to_have_a_glyph_compiles(route, pages, caplog):
    known = [c for c in map(chr, range(0xA1, 0x2B00)) if drawing(c)]
    known = [c for c in known if unicodedata.is_normalized("NFC", c)]
    text = "".join(pages(compile_pdf(source(latex.text(" ".join(known))), {})))
    assert not caplog.text
    assert len(known) > 400
    assert "U+" not in text
    assert "\0" not in text


@needs_pdflatex
def test_tex_needs_only_the_computer_modern_outlines(pages):
    tex = everywhere(f"{PUNCTUATION} é ą ł ± µ ° £").replace("{lmodern.sty}", "{absent.sty}")
    pdf = compile_pdf(tex, {}, "tex")
    fonts = [
        font.get_object()
        for font in PdfReader(BytesIO(pdf)).pages[0]["/Resources"]["/Font"].values()
    ]
    assert {font["/Subtype"] for font in fonts} == {"/Type1"}
    assert all(re.search(r"\+(CM|MS)", font["/BaseFont"]) for font in fonts)
    assert "".join(PUNCTUATION.split()) in pages(pdf)[0]


@needs_pdflatex
def test_tex_has_no_shell_escape(pages, monkeypatch):
    monkeypatch.setenv("shell_escape", "t")
    (page,) = pages(compile_pdf(source(r"escape=\the\pdfshellescape"), {}, "tex"))
    assert "escape=0" in page


def test_every_formula_of_the_checker_compiles(route, pages):
    formulas = {
        node.value
        for path in Path(certify.check.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and re.search(r"\\(le|in|bar|hat|sum)\b", str(node.value))
    }
    text = "".join(pages(compile_pdf(source(*(display([f]) for f in sorted(formulas))), {})))
    assert len(formulas) > 25
    assert text.count("≤") == sum(len(re.findall(r"\\leq?\b", f)) for f in formulas)


def test_expressions_compile(route, pages):
    x, a, b = sympy.symbols("theta_1 v_C_o a__b")
    rate = sympy.sqrt(x) * sympy.exp(-a / 2) / (1 + sympy.sin(b) ** 2) + der(x) ** 2 + der(a * x)
    long = sympy.expand((x + a / 8 + b * sympy.Rational(1, 3) + 10**20) ** 4)
    (page,) = pages(compile_pdf(source(equation("y", rate), equation("y", long)), {}))
    assert "sin" in page
    assert "a__b" in page


@pytest.mark.skipif(os.name == "nt", reason="the broken engine is a shell script")
def test_a_broken_engine_falls_back(tmp_path, monkeypatch, pages, caplog):
    engine = tmp_path / "pdflatex"
    engine.write_text("#!/bin/sh\necho '! LaTeX Error: File not found.'\nexit 1\n")
    engine.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CERTIFY_PDF", raising=False)
    assert "words" in pages(compile_pdf(source("words"), {}))[0]
    assert "pdflatex failed (LaTeX Error: File not found)" in caplog.text
    with pytest.raises(ToolFault, match="pdflatex failed"):
        compile_pdf(source("words"), {}, "tex")


def test_with_no_engine_the_fallback_is_silent(tmp_path, monkeypatch, pages, caplog):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CERTIFY_PDF", raising=False)
    assert "STAMP" in pages(compile_pdf(source("words"), {}))[0]
    assert not caplog.text
    for value, cause in (("tex", "needs one of pdflatex"), ("word", "expected tex or typst")):
        monkeypatch.setenv("CERTIFY_PDF", value)
        with pytest.raises(InputError, match=f"CERTIFY_PDF.*{cause}"):
            compile_pdf(source("words"), {})


@pytest.mark.parametrize(
    ("name", "typeset"),
    [
        ("v_C_o", "v_{C,o}"),
        ("k1", "k_{1}"),
        ("x12_max", r"x_{12,\text{max}}"),
        ("lambda_B", r"{\lambda}_{B}"),
        ("der(V_gr)", r"\dot{V}_{\text{gr}}"),
        ("initial.I_B", "I_{B}(0)"),
        ("V̄_h", r"\bar{V}_{h}"),
        ("k_", r"\text{k\_}"),
    ],
)
def test_symbols(name, typeset):
    assert symbol(name) == typeset


def test_expressions_keep_decimals_and_part_their_factors():
    mass, gain = sympy.symbols("mass gain")
    assert expression(mass * gain * sympy.Rational(3, 20)) == r"0.15\,\text{gain}\,\text{mass}"
    assert expression(mass / 3) == r"\frac{\text{mass}}{3}"


def test_prose_sets_names_ids_and_units_but_not_words_or_free_text():
    prose = Prose({"a", "E_B", "50% a_b*c"})
    assert prose("E_B errs by -2 A*s a step") == r"\(E_{B}\) errs by −2 A·s a step"
    assert prose("it rests on gamma.I_S.") == r"it rests on \texttt{gamma.I\_S}."
    assert prose("50% a_b*c is 3 V") == r"50\% a\_b*c is 3 V"
