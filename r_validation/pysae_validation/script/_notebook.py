"""The R code of a script, or of an R Markdown or Quarto file, with the line on which each piece begins."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, takewhile

NOTEBOOK_SUFFIXES = (".rmd", ".qmd", ".rmarkdown")
# The chunk options that decide which code runs. The others only shape the page.
_OPTIONS = ("eval", "error", "child", "file", "code", "ref.label", "engine", "label")
_TEXT_OPTIONS = ("child", "file", "engine", "label", "ref.label")
# Chunks in these languages hold text or diagrams, and compute nothing.
_TEXT_ENGINES = frozenset({
    "asis", "block", "block2", "comment", "css", "dot", "embed", "highlight", "js", "mermaid", "ojs", "sass",
    "scss", "tikz", "verbatim",
})  # fmt: skip
_OPENING = re.compile(r"([\t >]*)(`{3,})\s*\{(\w+)(?:[ ,](.*))?\}\s*")
_CLOSING = re.compile(r"[\t >]*(`{3,})\s*")
_INLINE = re.compile(r"(?<!`)`(?:r|\{r\})[ #]([^`]+)`")
_INCLUDE = re.compile(r"\s*\{\{<\s*include\s+[\"']?([^\"'>\s][^\"'>]*?)[\"']?\s*>\}\}\s*")
_REUSE = re.compile(r"\s*<<(.+)>>\s*")
_ARGUMENT = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[^"']|["']""")
_YAML_WORDS = dict.fromkeys(["true", "yes", "on"], "TRUE") | dict.fromkeys(["false", "no", "off"], "FALSE")


@dataclass(frozen=True)
class Piece:
    """A chunk, or inline code. `options` holds R code; `obstacle` says why the piece cannot be run."""

    line: int
    code: list[str]
    options: dict[str, str] = field(default_factory=dict)
    prints: bool = True
    obstacle: str = ""


@dataclass(frozen=True)
class Notebook:
    """`options` are the header's defaults for all chunks; `parameters` is the header, if it has params."""

    pieces: list[Piece]
    options: dict[str, str] = field(default_factory=dict)
    parameters: list[str] = field(default_factory=list)


def parse_notebook(lines: list[str], name: str) -> Notebook:
    header = _header(lines)
    pieces = list(_pieces(lines, name))
    labelled = {piece.options["label"].strip("\"'"): piece for piece in pieces if "label" in piece.options}
    pieces = [part for piece in pieces for part in _with_reused_code(piece, labelled, name, ())]
    has_parameters = any(line.startswith("params:") for line in header)
    return Notebook(pieces, _header_options(header), header if has_parameters else [])


def _header(lines: list[str]) -> list[str]:
    start = next((i for i, line in enumerate(lines) if line.strip()), 0)
    ends = [i for i, line in enumerate(lines) if i > start and line.rstrip() in ("---", "...")]
    return lines[start : ends[0] + 1] if ends and lines[start].rstrip() == "---" else []


def _header_options(header: list[str]) -> dict[str, str]:
    options, parent = {}, ""
    for line in header:
        key, _, value = (part.strip() for part in line.partition(":"))
        if not value:
            parent = key or parent
        elif line[0].isspace() and parent in ("execute", "opts_chunk") and key in ("eval", "error"):
            options[key] = _from_yaml(key, value)
    return options


def _pieces(lines: list[str], name: str) -> Iterator[Piece]:
    position = 0
    while position < len(lines):
        line, position = lines[position], position + 1
        if opening := _OPENING.fullmatch(line):
            indent, fence, engine, arguments = opening.groups()
            end = next((i for i in range(position, len(lines)) if _ends(lines[i], fence)), len(lines))
            code = [text.removeprefix(indent).removeprefix(indent.rstrip()) for text in lines[position:end]]
            options = _arguments(arguments or "", labelled=True) | _comment_options(code)
            engine = options.pop("engine", engine).strip("\"'").lower()
            if engine == "r":
                yield Piece(position + 1, code, options)
            elif engine not in _TEXT_ENGINES:
                problem = f"The {engine} chunk on line {position} of {name} was not run."
                yield Piece(position, [], {k: v for k, v in options.items() if k == "eval"}, obstacle=problem)
            position = end + (end < len(lines) and not _OPENING.fullmatch(lines[end]))
        elif include := _INCLUDE.fullmatch(line):
            yield Piece(position, [], {"child": _r_text(include[1])}, prints=False)
        else:
            yield from _inline_pieces(lines, position)


def _inline_pieces(lines: list[str], number: int) -> Iterator[Piece]:
    """The inline code that begins on the line of this number. It may run on to the end of the paragraph."""
    line = lines[number - 1]
    if "`" not in line:
        return
    rest = takewhile(lambda text: text.strip() and "```" not in text, islice(lines, number, None))
    for found in _INLINE.finditer("\n".join([line, *rest])):
        if found.start() < len(line):
            yield Piece(number, found[1].split("\n"), prints=False)


def _ends(line: str, fence: str) -> bool:
    """As in knitr, a chunk ends at its own fence, or where the next one begins."""
    closing, opening = _CLOSING.fullmatch(line), _OPENING.fullmatch(line)
    return bool(closing and len(closing[1]) >= len(fence)) or bool(opening and opening[2] == fence)


def _arguments(text: str, *, labelled: bool = False) -> dict[str, str]:
    """Options written as R's arguments: `label, eval=FALSE, fig.cap="a, b"`."""
    parts, depth = [""], 0
    for token in _ARGUMENT.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    pairs = [part.partition("=") for part in parts if part.strip()]
    options = {key.strip(): value.strip() for key, _, value in pairs if key.strip() in _OPTIONS and value}
    if labelled and pairs and not pairs[0][1]:
        options["label"] = pairs[0][0].strip()
    return options


def _comment_options(code: list[str]) -> dict[str, str]:
    """Options in the first lines of a chunk, as `#| eval: false` or `#| eval=FALSE`."""
    options = {}
    for line in code:
        if not line.lstrip().startswith("#| "):  # knitr takes a line without the space for a comment
            break
        text = line.lstrip()[2:]
        if pair := re.fullmatch(r" ?([\w.-]+):(.*)", text):
            if (key := pair[1].replace("-", ".")) in _OPTIONS and pair[2].strip():
                options[key] = _from_yaml(key, pair[2])
        elif re.match(r" ?[\w.]+\s*=", text):
            options |= _arguments(text)
    return options


def _from_yaml(key: str, value: str) -> str:
    value = value.split(" #")[0].strip()
    if value.startswith("!expr"):
        code = value.removeprefix("!expr").strip()
        return code[1:-1] if len(code) > 1 and code[0] == code[-1] in "\"'" else code
    items = [item.strip() for item in value[1:-1].split(",")] if value.startswith("[") else [value]
    texts = [
        _r_text(item.strip("\"'")) if key in _TEXT_OPTIONS else _YAML_WORDS.get(item.lower(), item)
        for item in items
    ]
    return texts[0] if len(texts) == 1 else f"c({', '.join(texts)})"


def _r_text(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _with_reused_code(
    piece: Piece, labelled: dict[str, Piece], name: str, inside: tuple[str, ...]
) -> Iterator[Piece]:
    """Put the code of other chunks in place of `<<label>>` and `ref.label`. It keeps its own lines."""
    options = {key: value for key, value in piece.options.items() if key not in ("label", "ref.label")}
    shared = {key: value for key, value in options.items() if key in ("eval", "error")}

    def reused(label: str) -> Iterator[Piece]:
        if label in labelled and label not in inside and len(inside) < 5:
            other = Piece(labelled[label].line, labelled[label].code, shared)
            yield from _with_reused_code(other, labelled, name, (*inside, label))
        else:
            problem = f"The chunk on line {piece.line - 1} of {name} reuses code that could not be found."
            yield Piece(piece.line, [], shared, obstacle=problem)

    if "ref.label" in piece.options:
        for label in re.findall(r"[\"']([^\"']+)[\"']", piece.options["ref.label"]) or [""]:
            yield from reused(label)
        return
    start = 0
    for offset, line in enumerate(piece.code):
        if reference := _REUSE.fullmatch(line):
            yield Piece(piece.line + start, piece.code[start:offset], shared)
            yield from reused(reference[1].strip())
            start = offset + 1
    yield Piece(piece.line + start, piece.code[start:], options, piece.prints, piece.obstacle)
