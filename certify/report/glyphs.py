"""How TeX draws the characters beyond ASCII, with only the Computer Modern fonts."""

from __future__ import annotations

import unicodedata

GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower()
    for letter in "αβγδζηθικλμνξπρστυχψω"
}
GREEK |= {letter: GREEK[letter.lower()].capitalize() for letter in "ΓΔΘΛΞΠΣΥΨΩ"}
GREEK |= {"ε": "varepsilon", "ϵ": "epsilon", "φ": "varphi", "ϕ": "phi", "Φ": "Phi", "µ": "mu"}
_MATH = {
    **{"−": "-", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "±": r"\pm"},
    **{"×": r"\times", "÷": r"\div", "·": r"\cdot", "⋅": r"\cdot", "•": r"\bullet"},
    **{"√": r"\surd", "∞": r"\infty", "∈": r"\in", "∫": r"\int", "∑": r"\Sigma", "∂": r"\partial"},
    **{"→": r"\rightarrow", "←": r"\leftarrow", "⇒": r"\Rightarrow", "‖": r"\|", "∇": r"\nabla"},
    **{"⊆": r"\subseteq", "⊂": r"\subset", "≻": r"\succ", "⪯": r"\preceq", "ℓ": r"\ell"},
    **{"°": r"^\circ", "′": r"{}^\prime", "✓": r"\checkmark", "®": r"\circledR", "¥": r"\yen"},
    **{"§": r"\mathsection", "£": r"\mathsterling", "†": r"\dagger", "ο": "o"},
    **{"ς": r"\varsigma", "ϑ": r"\vartheta"},
    **{"½": r"\frac12", "¼": r"\frac14", "¾": r"\frac34", "™": r"^{\mathrm{TM}}"},
    **{raised: f"^{{{c}}}" for raised, c in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ᵀ", "0123456789-+T", strict=True)},
    **{low: f"_{{{c}}}" for low, c in zip("₀₁₂₃₄₅₆₇₈₉ᵢⱼₖ", "0123456789ijk", strict=True)},
    **{letter: f"\\{name}" for letter, name in GREEK.items()},
}
_TEXT = {
    **{"–": r"\textendash", "—": r"\textemdash", "…": "...", "¡": r"\textexclamdown"},
    **{"‘": r"\textquoteleft", "’": r"\textquoteright", "¿": r"\textquestiondown"},
    **{"“": r"\textquotedblleft", "”": r"\textquotedblright", "ß": r"\ss", "ı": r"\i"},
    **{"æ": r"\ae", "Æ": r"\AE", "œ": r"\oe", "Œ": r"\OE", "ø": r"\o", "Ø": r"\O"},
    **{"ł": r"\l", "Ł": r"\L", "«": r"\ensuremath{\ll}", "»": r"\ensuremath{\gg}"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
}
_ACCENTS = {
    **{"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u"},
    **{"\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d"},
    **{"\u0327": "c", "\u0328": "k"},
}


def drawing(character: str) -> str | None:
    """The LaTeX that draws a character, or None where the fonts have no glyph for it."""
    if character in _MATH:
        return rf"\ensuremath{{{{{_MATH[character]}}}}}"
    if character in _TEXT:
        return f"{{{_TEXT[character]}}}"
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        accent = _ACCENTS[marks[0]]
        letter = r"\i" if base == "i" and accent not in "cdk" else base
        return f"\\{accent}{{{letter}}}"
    return None


def beyond_ascii(text: str) -> list[str]:
    return sorted(c for c in set(text) if not c.isascii())


def declarations(text: str) -> str:
    """A line for each such character of the text. One with no glyph prints as its code."""
    codes = {c: f"{ord(c):04X}" for c in beyond_ascii(text)}
    missing = r"\Missing{%s}"
    return "".join(f"\\Glyph{{{n}}}{{{drawing(c) or missing % n}}}\n" for c, n in codes.items())
