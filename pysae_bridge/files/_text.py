"""From the bytes of a text file to UTF-8 with Unix line ends."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge.files._options import NAME_THE_ENCODING, ReadOptions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
# What other code pages look like through Windows-1252: long runs of accents, symbols inside words, and
# letters that no Western language combines (Czech ř, č, ě and Turkish ş, ğ, ı arrive as ø, è, ì, þ, ð, ý).
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}"
    r"|[‚ƒ„†‡ˆ‰˜¢£¤¥¦§¨¬¯±³¶¸¹¼½¾×÷Ÿ™](?=[A-Za-zÀ-ÿ])(?<=[A-Za-zÀ-ÿ].)"
    r"|[ƒ†‡ˆ˜¤¥¦¨¬¯¸¹Ÿ£¾][À-ÿ]|[À-ÿ][ƒ†‡ˆ˜¤¥¦¨¬¯¸¹Ÿ£¾³¿]|[A-Za-z][¿“”][a-z]"
    r"|[a-z]ì[a-z]|øí|íø|[šžŠŽ]\w*[èìøæù]|[èìøæùÈØ]\w*[šž]|[üç]\w*[þðý]|[þðýÞÝ]\w*[üç]"
)


def text_chunks(
    stream: IO[bytes], options: ReadOptions, size: int | None
) -> Iterator[tuple[bytes, InputError | None]]:
    """The text in UTF-8, whole or in runs of complete rows of about `size` bytes.

    Where only some columns are read, bytes of no known encoding become U+FFFD, and the error that they
    would have caused comes with the chunk, for the caller to raise if those columns hold any.
    """
    lines = 0
    for chunk, encoding in (
        [(stream.read(), options.encoding)] if size is None else _runs(stream, options, size)
    ):
        try:
            text, doubt = as_utf8(chunk, replace(options, encoding=encoding), lines), None
        except InputError as error:
            if encoding or b"\0" in chunk[:4096] or (options.columns is None and options.use is None):
                raise
            text, doubt = as_utf8(chunk.decode("utf-8", "replace").encode(), options), error
        del chunk
        lines += text.count(b"\n") if size else 0
        yield text, doubt


def _runs(stream: IO[bytes], options: ReadOptions, size: int) -> Iterator[tuple[bytes, str | None]]:
    block = stream.read(max(size, 400))
    encoding = options.encoding or _marked_encoding(block)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    rest = b""
    while block:
        following = stream.read(size)
        if len(following) < size:  # The last run is long, so that it holds the whole of any footer.
            block, following = block + following, stream.read(size)
        try:
            data = rest + (decoder.decode(block, not following).encode() if decoder else block)
        except UnicodeError as error:
            raise options.error(f"it is not valid {encoding} ({error}). {NAME_THE_ENCODING}") from error
        cut = _last_row_end(data) if following else len(data)
        block, rest = following, data[cut:]
        if cut:
            yield data[:cut], "utf-8" if decoder else None


def _last_row_end(data: bytes) -> int:
    """The position after the last line break that is not within quotes."""
    end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
    quotes, cut = data.count(b'"', 0, end), end
    for _ in range(1000):
        if quotes % 2 == 0 or cut == 0:
            return cut
        earlier = data.rfind(b"\n", 0, cut - 1) + 1
        quotes, cut = quotes - data.count(b'"', earlier, cut), earlier
    return end  # No value has so many lines, so the odd mark is a stray one, as in 5" pipe.


def recoded(raw: pl.Series, encoding: str) -> pl.Series:
    """A column of bytes as text. Raises UnicodeError if they are not in this encoding."""
    if codecs.lookup(encoding).name == "utf-8":
        try:
            return raw.cast(pl.String)
        except pl.exceptions.PolarsError as error:
            raise UnicodeError(str(error)) from error
    texts = {value: value.decode(encoding) for value in raw.drop_nulls().unique()}
    return pl.Series(raw.name, [texts.get(value) for value in raw.to_list()], dtype=pl.String)


def as_utf8(data: bytes, options: ReadOptions, lines_before: int = 0) -> bytes:
    """Text in UTF-8, with no byte-order mark and no carriage returns."""
    encoding = options.encoding or _marked_encoding(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise options.error(f"it is not valid {encoding} ({error}). {NAME_THE_ENCODING}") from error
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _from_windows_1252(data, error.start, options, lines_before)
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def tidy_text(cells: pl.Series) -> pl.Series:
    """Without what cannot be seen: spaces at either end, hard spaces, and a second way to write an accent."""
    values = cells.str.strip_chars()
    if not values.str.contains(r"[^ -~]").any():
        return values
    values = values.str.strip_chars("\0\u200b\ufeff").str.normalize("NFC")
    return values.str.replace_all("[\u00a0\u202f]", " ")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: nearly every other byte of Latin text is zero.
    even, odd = data[:400:2], data[1:400:2]
    if odd.count(0) > 0.7 * len(odd) and not even.count(0):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and not odd.count(0):
        return "utf-16-be"
    return None


def _from_windows_1252(data: bytes, first_invalid: int, options: ReadOptions, lines_before: int) -> bytes:
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:4096])) > 4:
        raise options.error("it is neither text nor a known table format. Save it as CSV, Excel or Parquet.")
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        text = None
    # One byte is one character, so positions in the text are positions in the data.
    odd = _UTF8_SEQUENCE.search(data.replace(b"\xa0", b" ")) or (text and _NOT_WESTERN.search(text))
    if text is not None and not odd:
        return text.encode()
    position = odd.start() if odd else first_invalid
    line = lines_before + data.count(b"\n", 0, position) + 1
    excerpt = data[max(position - 12, data.rfind(b"\n", 0, position) + 1) : position + 12].split(b"\n")[0]
    raise options.error(
        f"it is not UTF-8 throughout, and as Windows-1252 line {line} would hold "
        f"{excerpt.decode('cp1252', 'replace')!r}. {NAME_THE_ENCODING}"
    )
