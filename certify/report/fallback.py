"""The PDF route that needs no TeX: translate the LaTeX source to Typst, and compile that.

The body uses only the commands of templates/preamble.tex, and templates/preamble.typ has a
function for each. tylax translates the mathematics. All text goes into Typst string literals,
where nothing is markup.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from pathlib import Path

import tylax
import typst

from certify.errors import ToolFault
from certify.report.glyphs import beyond_ascii, drawing
from certify.report.latex import ESCAPES, TEMPLATES

_CHARACTERS = {escape: character for character, escape in ESCAPES.items()}
_ESCAPE = "|".join(map(re.escape, _CHARACTERS))
_TOKEN = re.compile(
    rf"(?P<text>(?:{_ESCAPE}|[^\\{{}}&%\n]|\n(?!\n))+)|(?P<paragraph>\n\n+)|(?P<comment>%.*\n)"
    r"|\\\((?P<inline>(?:[^\\]|\\[^)])*)\\\)|(?P<cell>&|\\\\)|\\(?P<command>[A-Za-z]+)|(?P<group>\{)"
)
_BRACES = re.compile(r"\\.|[{}]", re.DOTALL)
_WORDS = re.compile(rf"\\text\{{((?:{_ESCAPE}|\\allowbreak\{{\}}|\{{\}}|[^\\{{}}])*)\}}")
_BUILT_IN = re.compile("[\u00a1-\u024f\u0386-\u03ce\u0400-\u045f\u1e00-\u1eff€„‚‰]")
_BARE = ("newpage", "newline", "allowbreak", "quad")


def compile_with_typst(tex: str, folder: Path) -> tuple[bytes, list[str]]:
    """The PDF, and the characters that no font has. The figures are in the folder."""
    body = tex.partition("\\begin{document}\n")[2].rpartition("\\end{document}")[0]
    unusual = [c for c in beyond_ascii(body) if not drawing(c) and not _BUILT_IN.match(c)]
    fonts = typst.Fonts(include_system_fonts=bool(unusual))
    missing = _without_glyph(unusual, fonts)
    source = (TEMPLATES / "preamble.typ").read_text(encoding="utf-8")
    source += _Translator(missing).cells(body)[0]
    main = folder / "main.typ"
    main.write_text(source, encoding="utf-8")
    try:
        return typst.compile(str(main), root=str(folder), font_paths=fonts), missing
    except typst.TypstError as error:
        raise ToolFault(f"Typst could not compile the report: {error.diagnostic}") from error


def _without_glyph(characters: list[str], fonts: typst.Fonts) -> list[str]:
    if not characters:
        return []
    from matplotlib.ft2font import FT2Font

    for path in {font.path for font in fonts.fonts() if font.path and "Last" not in font.family}:
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):
            continue
        characters = [c for c in characters if not font.get_char_index(ord(c))]
    return characters


class _Translator:
    def __init__(self, missing: Collection[str]) -> None:
        self._codes = {ord(c): f"[U+{ord(c):04X}]\u200b" for c in missing}

    def cells(self, source: str) -> list[str]:
        """Typst markup for some LaTeX, cut where it has & or the end of a row."""
        cells: list[list[str]] = [[]]
        at = 0
        while at < len(source):
            if not (token := _TOKEN.match(source, at)):
                raise ToolFault(f"the report has LaTeX with no translation: {source[at:][:40]!r}")
            at = token.end()
            match token.lastgroup:
                case "text":
                    cells[-1].append(f"#{self._string(token[0])};")
                case "paragraph":
                    cells[-1].append("\n\n")
                case "inline":
                    cells[-1].append(f"${self._mathematics(token['inline'])}$")
                case "cell":
                    cells.append([])
                case "group":
                    inner, at = _group(source, token.start())
                    cells[-1].append(self.cells(inner)[0])
                case "command":
                    arguments = []
                    while source.startswith("{", at):
                        inner, at = _group(source, at)
                        arguments.append(inner)
                    cells[-1].append(self._call(token["command"], arguments))
        return ["".join(cell) for cell in cells]

    def _call(self, name: str, arguments: list[str]) -> str:
        if name in _BARE:
            return f"#{name}();"
        if name == "Display":
            return f"#Display({arguments[0]}, ${self._mathematics(arguments[1])}$);"
        if name == "Table":
            columns = re.findall(r"([LR])\{([0-9.]+)\}", arguments[0])
            layout = "".join(f'("{side}", {share}),' for side, share in columns)
            head, rows = (re.sub(r" (&|\\\\)\s", r"\1", part) for part in arguments[1:])
            cells = (self.cells(head), self.cells(rows)[:-1])
            arrays = ("".join(f"[{cell}]," for cell in part) for part in cells)
            return "#Table(({}), ({}), ({}));".format(layout, *arrays)
        given = ", ".join(f"[{self.cells(argument)[0]}]" for argument in arguments)
        return f"#show: Running.with({given});" if name == "Running" else f"#{name}({given});"

    def _string(self, escaped: str) -> str:
        plain = re.sub(_ESCAPE, lambda match: _CHARACTERS[match[0]], escaped)
        return json.dumps(re.sub(r"\s+", " ", plain).translate(self._codes), ensure_ascii=False)

    def _mathematics(self, source: str) -> str:
        """Words are kept from tylax, and put back as strings."""
        words: list[str] = []

        def keep(match: re.Match[str]) -> str:
            words.append(self._string(re.sub(r"(?<=[-,])\{\}|\\allowbreak\{\}", "", match[1])))
            return rf"\text{{WORD{len(words) - 1}}}"

        options = tylax.L2TOptions(frac_to_slash=False)
        translated = tylax.latex_to_typst(_WORDS.sub(keep, source), options=options)
        # Typst takes a space beside a bar as a wish for room, and tylax's overline is too wide.
        translated = re.sub(r" *([|‖]) *", r"\1", translated.replace("bar.v.double", "‖"))
        translated = translated.replace("overline(", "macron(")
        return re.sub(r'(?:#text\[|")WORD(\d+)[\]"]', lambda m: words[int(m[1])], translated)


def _group(source: str, start: int) -> tuple[str, int]:
    """What stands between the brace at `start` and its partner, and where that ends."""
    depth = 0
    for brace in _BRACES.finditer(source, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if not depth:
            return source[start + 1 : brace.start()], brace.end()
    raise ToolFault(f"the report has an unclosed brace: {source[start:][:40]!r}")
