"""R's serialisation format, as chapter 1.8 of the manual "R Internals" lays it out.

Vectors and their attributes are kept. Functions, environments and the like are stepped over, and nothing
is evaluated. Numbers are views of the file's bytes, and text is decoded only when it is asked for.
"""

from __future__ import annotations

import codecs
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge.files._text import recoded

MISSING_INTEGER = -(2**31)
_MISSING_REAL = 1954  # The low word of the NaN that R uses for NA.

# R's numbers for the types of object.
_SYMBOL, _ENVIRONMENT, _STRING, _LOGICAL, _INTEGER, _REAL, _COMPLEX, _TEXT = 1, 4, 9, 10, 13, 14, 15, 16
_LIST, _EXPRESSION, _BYTECODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4 = 19, 20, 21, 22, 23, 24, 25
_COMPACT, _SHARED_CODE, _SHARED_CODE_AGAIN, _NULL, _REFERENCE = 238, 244, 243, 254, 255
_PAIRS = (2, 3, 5, 6, 17)  # pair lists, closures, promises, calls and "..."
_BUILT_IN = (7, 8)
_CONSTANTS = (241, 242, 250, 251, 252, 253, _NULL)  # the global environment and others that have no content
_BY_NAME = (247, 248, 249)  # packages and namespaces
_CODE_CELLS = (2, 6, 239, 240)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_LONGEST_SEQUENCE = 1 << 28  # A damaged file must not make 1:n fill the memory.


@dataclass(eq=False)
class RObject:
    """`kind` is "logical", "integer", "double", "text", "list", "pairs", "symbol" or "other"."""

    kind: str
    value: Any = None
    attributes: dict[str, RObject] = field(default_factory=dict)

    def series(self, name: str = "", encoding: str | None = None) -> pl.Series:
        """An atomic vector as a column, with null for NA. Text of no known encoding raises UnicodeError."""
        if self.kind == "text":
            text = self.value if isinstance(self.value, pl.Series) else self.value.decode(encoding)
            return text.alias(name)
        if self.kind == "double":
            values = self.value.astype(np.float64)
            missing = np.isnan(values) & (values.view(np.uint64) & 0xFFFFFFFF == _MISSING_REAL)
        elif self.kind in ("integer", "logical"):
            missing = self.value == MISSING_INTEGER
            values = self.value.astype(np.int64 if self.kind == "integer" else bool)
        else:
            raise TypeError(f"a {self.kind} is no vector")
        column = pl.Series(name, values)
        return column.scatter(np.flatnonzero(missing), None) if missing.any() else column

    def items(self, attribute: str, encoding: str | None = None) -> list[Any]:
        """The values of an attribute that is a vector; none if it is absent."""
        found = self.attributes.get(attribute)
        return [] if found is None else found.series("", encoding).to_list()


@dataclass(frozen=True, eq=False)
class _Strings:
    """Strings as they lie in the file. At each of `starts` stand its flags, its length and its text."""

    data: bytes
    starts: np.ndarray  # with the end of the last one
    order: str
    native: str | None

    def decode(self, encoding: str | None) -> pl.Series:
        import pyarrow as pa

        count, starts = self.starts.size - 1, self.starts[:-1]
        words = np.ndarray(len(self.data) - 3, f"{self.order}i4", self.data, strides=(1,))
        flags, missing = words[starts], words[starts + 4] < 0
        if (flags & 0xFF != _STRING).any():
            raise ValueError("a text vector holds something else")
        # Headers and texts alternate, so the texts are every second piece of one array.
        edges = np.empty(2 * count + 1, dtype=np.int64)
        edges[::2], edges[1::2] = self.starts, starts + 8
        buffers = [None, pa.py_buffer(edges), pa.py_buffer(self.data)]
        pieces = pa.Array.from_buffers(pa.large_binary(), 2 * count, buffers)
        raw = pl.Series(pieces).gather_every(2, offset=1)
        nothing = pl.repeat(None, count, dtype=pl.Binary, eager=True)
        text = nothing.cast(pl.String)
        marks = flags & (_LATIN_1 | _UTF_8)
        for mark, source in ((0, encoding or self.native), (_LATIN_1, "cp1252"), (_UTF_8, "utf-8")):
            if (rows := marks == mark).any():
                chosen = pl.Series(rows & ~missing)
                text = recoded(raw.zip_with(chosen, nothing), source or "utf-8").zip_with(chosen, text)
        return text


def parse_r(data: bytes) -> RObject:
    """The object in an unpacked .rds file, or the "pairs" of an .rda file. Damage raises ValueError."""
    start = 5 if data[:2] == b"RD" else 0
    try:
        form = data[start : start + 1]
        if form not in (b"X", b"B", b"A"):
            raise ValueError("it does not begin as one")
        return (_TextParser if form == b"A" else _BinaryParser)(
            data, start + 2, "<" if form == b"B" else ">"
        ).read()
    except (struct.error, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError("it is damaged or cut short") from error


class _BinaryParser:
    def __init__(self, data: bytes, position: int, order: str) -> None:
        self.data, self.position, self.order = data, position, order
        self.references: list[RObject] = []
        self.native: str | None = None

    def numbers(self, count: int, dtype: str) -> np.ndarray:
        if count < 0:
            raise ValueError("a vector has a negative length")
        values = np.frombuffer(self.data, self.order + dtype, count, self.position)
        self.position += values.nbytes
        return values

    def integer(self) -> int:
        return int(self.numbers(1, "i4")[0])

    def characters(self, count: int) -> bytes:
        return self.numbers(count, "u1").tobytes()

    def strings(self, count: int) -> _Strings:
        if not 0 <= 8 * count <= len(self.data) - self.position:
            raise ValueError("it is cut short")
        data, position, length_at = self.data, self.position, struct.Struct(f"{self.order}4xi").unpack_from
        starts = [position] * (count + 1)
        for i in range(1, count + 1):
            (length,) = length_at(data, position)
            starts[i] = position = position + 8 + length if length > 0 else position + 8
        if position > len(data):
            raise ValueError("it is cut short")
        self.position = position
        return _Strings(data, np.array(starts, dtype=np.int64), self.order, self.native)

    def length(self) -> int:
        count = self.integer()
        return (self.integer() << 32) + (self.integer() & 0xFFFFFFFF) if count == -1 else count

    def read(self) -> RObject:
        version, _, _ = self.integer(), self.integer(), self.integer()
        if version not in (2, 3):
            raise ValueError(f"it has format version {version}, and only 2 and 3 are known")
        if version == 3:
            name = self.characters(self.integer()).decode("latin-1")
            try:
                self.native = None if codecs.lookup(name).name == "ascii" else name
            except LookupError:
                self.native = None
        return self.item()

    def item(self) -> RObject:
        return self.item_with(self.integer())

    def item_with(self, flags: int) -> RObject:
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return RObject("pairs", [])
        if kind == _REFERENCE:
            return self.references[((flags >> 8) or self.integer()) - 1]
        if kind in _PAIRS:
            return self.pairs(flags)
        if kind == _COMPACT:
            description, state, attributes = self.item(), self.item(), self.item()
            found = _expanded(description.value[0][1].value, state)
            return RObject(found.kind, found.value, dict(attributes.value))
        if kind == _SYMBOL:
            symbol = RObject("symbol", self.item().value.decode("utf-8", "replace"))
            self.references.append(symbol)
            return symbol
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_BY_NAME):
            self.references.append(RObject("other"))
        found = self.content(kind)
        if flags & _HAS_ATTRIBUTES and kind != _ENVIRONMENT:
            found.attributes = dict(self.item().value)
        return found

    def pairs(self, flags: int) -> RObject:
        """A chain of cells as a list of (tag, value), without recursion along the chain."""
        cells = []
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item() if flags & _HAS_TAG else None
            cells.append((tag.value if tag and tag.kind == "symbol" else "", self.item()))
            flags = self.integer()
        last = self.item_with(flags)
        return RObject("pairs", cells if flags == _NULL else [*cells, ("", last)])

    def content(self, kind: int) -> RObject:
        if kind in (_LOGICAL, _INTEGER):
            return RObject("logical" if kind == _LOGICAL else "integer", self.numbers(self.length(), "i4"))
        if kind == _REAL:
            return RObject("double", self.numbers(self.length(), "f8"))
        if kind == _TEXT:
            return RObject("text", self.strings(self.length()))
        if kind in (_LIST, _EXPRESSION):
            return RObject("list", [self.item() for _ in range(self.length())])
        if kind in (_STRING, *_BUILT_IN):
            return RObject("other", self.characters(max(self.integer(), 0)))
        if kind == _COMPLEX:
            self.numbers(2 * self.length(), "f8")
        elif kind == _RAW:
            self.numbers(self.length(), "u1")
        elif kind in _BY_NAME:
            self.integer()
            self.strings(self.integer())
        elif kind in (_ENVIRONMENT, _POINTER):
            if kind == _ENVIRONMENT:
                self.integer()  # whether it is locked
            for _ in range(4 if kind == _ENVIRONMENT else 2):
                self.item()
        elif kind == _BYTECODE:
            self.integer()
            self.skip_bytecode()
        elif kind not in (_WEAK_REFERENCE, _S4):
            raise ValueError(f"it holds an object of the unknown type {kind}")
        return RObject("other")

    def skip_bytecode(self) -> None:
        self.item()
        for _ in range(self.integer()):
            kind = self.integer()
            if kind == _BYTECODE:
                self.skip_bytecode()
            else:
                self.skip_code(kind)

    def skip_code(self, kind: int) -> None:
        while kind in (*_CODE_CELLS, _SHARED_CODE):
            if kind == _SHARED_CODE:
                _, kind = self.integer(), self.integer()
            for _ in range(2 if kind > 200 else 1):  # the attributes, if any, and the tag
                self.item()
            self.skip_code(self.integer())
            kind = self.integer()
        if kind == _SHARED_CODE_AGAIN:
            self.integer()
        else:
            self.item()


class _TextParser(_BinaryParser):
    """The form of `ascii = TRUE`, in which R's arrow package also stores attributes: one value a line."""

    def __init__(self, data: bytes, position: int, order: str) -> None:
        super().__init__(data, 0, order)
        self.lines = data[position - 2 :].splitlines()[1:]

    def take(self, count: int) -> list[bytes]:
        if not 0 <= count <= len(self.lines) - self.position:
            raise ValueError("it is cut short")
        self.position += count
        return self.lines[self.position - count : self.position]

    def numbers(self, count: int, dtype: str) -> np.ndarray:
        words = self.take(count)
        if dtype != "f8":
            base = 16 if dtype == "u1" else 10
            return np.array([MISSING_INTEGER if word == b"NA" else int(word, base) for word in words], dtype)
        values = np.array([_real(word) for word in words], dtype)
        values.view(np.uint64)[[word == b"NA" for word in words]] = 0x7FF0 << 48 | _MISSING_REAL
        return values

    def characters(self, count: int) -> bytes:
        return self.take(1)[0].replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1")

    def strings(self, count: int) -> _Strings:
        pieces = []
        for _ in range(count):
            flags, length = self.integer(), self.integer()
            text = self.characters(length) if length >= 0 else b""
            pieces.append(struct.pack(">ii", flags, min(length, len(text))) + text)
        return _Strings(b"".join(pieces) + bytes(4), np.cumsum([0, *map(len, pieces)]), ">", self.native)


def _real(word: bytes) -> float:
    return np.nan if word == b"NA" else float.fromhex(word.decode()) if b"x" in word else float(word)


def _expanded(form: str, state: RObject) -> RObject:
    """A vector that R stored in a compact form, such as 1:n or as.character(numbers)."""
    if form in ("compact_intseq", "compact_realseq"):
        count, first, step = state.value
        if not 0 <= count <= _LONGEST_SEQUENCE:
            return RObject("other")
        kind = "integer" if form == "compact_intseq" else "double"
        return RObject(kind, first + step * np.arange(int(count)))
    if form.startswith("wrap_"):
        return state.value[0] if state.kind == "list" else state.value[0][1]
    if form != "deferred_string":
        return RObject("other")
    numbers = state.value[0][1].series()
    if numbers.dtype.is_integer():
        return RObject("text", numbers.cast(pl.String))
    # R shows 15 digits. Round codes keep all theirs here, where R would write 1e+05.
    distinct = numbers.drop_nulls().unique()
    texts = pl.Series(
        [f"{x:.15g}".replace("inf", "Inf").replace("nan", "NaN") for x in distinct], dtype=pl.String
    )
    return RObject("text", numbers.replace_strict(distinct, texts, default=None, return_dtype=pl.String))
