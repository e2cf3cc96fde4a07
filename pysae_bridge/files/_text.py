"""From the bytes of a text file to UTF-8 with Unix line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib

import polars as pl

from pysae_bridge.files._options import ReadOptions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NAME_IT = (
    'Name its encoding, such as encoding="cp1252" (Western European), "cp1250" (Central European), '
    '"cp1251" (Cyrillic) or "cp850" (MS-DOS), or save it as UTF-8.'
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


def decompressed(data: bytes, options: ReadOptions) -> bytes:
    """The content of a gzip, bzip2 or xz file, or of a zip file that holds one table."""
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if re.match(rb"BZh[1-9]1AY&SY", data):
            return bz2.decompress(data)
        if data.startswith(b"\xfd7zXZ\0"):
            return lzma.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
                if len(names) == 1:
                    return archive.read(names[0])
        else:
            return data
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise options.error(f"it cannot be unpacked ({e}). It may be cut short: copy it again.") from e
    raise options.error(f"it is an archive of {len(names)} files. Unpack it, and read the one you need.")


def as_utf8(data: bytes, options: ReadOptions) -> bytes:
    """Text in UTF-8, with no byte-order mark and no carriage returns."""
    encoding = options.encoding or _marked_encoding(data)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise options.error(f"encoding={encoding!r} is not known. {_NAME_IT}") from None
        except UnicodeError as error:
            raise options.error(f"it is not valid {encoding} ({error}). {_NAME_IT}") from error
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            data = _from_windows_1252(data, error.start, options)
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


def _from_windows_1252(data: bytes, first_invalid: int, options: ReadOptions) -> bytes:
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
    line = data.count(b"\n", 0, position) + 1
    excerpt = data[max(position - 12, data.rfind(b"\n", 0, position) + 1) : position + 12].split(b"\n")[0]
    raise options.error(
        f"it is not UTF-8 throughout, and as Windows-1252 line {line} would hold "
        f"{excerpt.decode('cp1252', 'replace')!r}. {_NAME_IT}"
    )
