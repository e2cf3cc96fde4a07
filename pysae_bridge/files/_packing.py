"""Opening a file that may be compressed, or be one of several in a zip archive."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, Any

from pysae_bridge._errors import InputError, listing
from pysae_bridge.files._options import ReadOptions

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ZIP = b"PK\x03\x04"
# What agencies pack beside a table: code books, programs and notes.
_DOCUMENT = re.compile(
    r"(?i)\.(pdf|docx?|rtf|html?|md|xml|json|do|dct|sps|sas|r|sas7bcat)$"
    r"|(read_?me|licen[cs]e|meta_?data|table-notes|codebook)[^/]*$"
)


@dataclass(frozen=True)
class Content:
    """The unpacked bytes of a file. `beside` gives a neighbouring file of that name, if there is one."""

    stream: IO[bytes]
    name: str
    packed: bool
    beside: Callable[[str], bytes | None]
    member_named: bool = False  # the option `sheet` has chosen this file from an archive

    @property
    def suffix(self) -> str:
        return PurePath(self.name).suffix.lower()

    def head(self, size: int) -> bytes:
        start = self.stream.read(size)
        self.stream.seek(0)
        return start

    @contextmanager
    def random_access(self) -> Iterator[IO[bytes]]:
        """The bytes in a file in which a reader can jump about quickly."""
        if not self.packed:
            yield self.stream
            return
        with scratch_file() as copy:
            shutil.copyfileobj(self.stream, copy, 1 << 20)
            copy.seek(0)
            yield copy


def scratch_file() -> IO[bytes]:
    """A file for confidential rows. Only its owner can read it, and it goes when the process does.

    It has no name in any folder, so not even a killed process leaves it behind.
    """
    return tempfile.TemporaryFile(prefix="pysae-")


@contextmanager
def unpacked(file: Path, options: ReadOptions) -> Iterator[Content]:
    """The content of a plain, gzip, bzip2, xz or zstd file, or of the table in a zip file."""

    def beside(name: str) -> bytes | None:
        return file.with_name(name).read_bytes() if file.with_name(name).is_file() else None

    with ExitStack() as stack:
        # A pipe can be read only once.
        stream = stack.enter_context(file.open("rb")) if file.is_file() else io.BytesIO(file.read_bytes())
        content = Content(stream, file.name, False, beside)
        start = content.head(10)
        opener = _decompressor(start)
        if opener is None and not (start.startswith(_ZIP) and not is_workbook(content)):
            yield content
            return
        try:
            if opener is None:
                yield _member(stack.enter_context(zipfile.ZipFile(stream)), stack, options)
            else:
                name = re.sub(r"(?i)\.(gz|gzip|bz2|xz|zst|zstd)$", "", file.name)
                yield Content(stack.enter_context(opener(stream)), name, True, beside)
        except (OSError, EOFError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
            if getattr(e, "errno", None):  # The fault is the disk's, not the file's.
                raise
            raise options.error(f"it cannot be unpacked ({e}). It may be cut short: copy it again.") from e


def is_workbook(content: Content) -> bool:
    """By content, since many a .xls file is tab-separated text."""
    start = content.head(4)
    if start != _ZIP:
        return start == b"\xd0\xcf\x11\xe0"
    if content.suffix in WORKBOOKS:
        return True
    try:
        with zipfile.ZipFile(content.stream) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    finally:
        content.stream.seek(0)


def is_packed(start: bytes) -> bool:
    """Whether a file's first ten bytes are those of a compressed file or a zip archive."""
    return start.startswith(_ZIP) or _decompressor(start) is not None


def _decompressor(start: bytes) -> Callable[[IO[bytes]], Any] | None:
    if start.startswith(b"\x1f\x8b"):
        return gzip.open
    if re.match(rb"BZh[1-9]1AY&SY", start):
        return bz2.open
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open
    return _zstd if start.startswith(b"\x28\xb5\x2f\xfd") else None


@contextmanager
def _zstd(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """pyarrow's decoder cannot go back to the start, so its output is copied."""
    import pyarrow as pa

    with scratch_file() as copy:
        shutil.copyfileobj(pa.CompressedInputStream(stream, "zstd"), copy, 1 << 20)
        copy.seek(0)
        yield copy


def _member(archive: zipfile.ZipFile, stack: ExitStack, options: ReadOptions) -> Content:
    names = [n for n in archive.namelist() if not (n.endswith("/") or re.search(r"(^|/)(__MACOSX|\.\w)", n))]
    named = [name for name in names if options.sheet in (name, PurePath(name).name)]
    tables = named or [name for name in names if not _DOCUMENT.search(name)] or names
    if len(tables) != 1:
        raise options.error(
            f"it is an archive of {len(tables)} files: {listing(tables, 8)}. Choose one, as in "
            f"sheet={[*tables, 'name'][0]!r}."
        )

    def beside(name: str) -> bytes | None:
        found = [other for other in names if PurePath(other) == PurePath(tables[0]).with_name(name)]
        return archive.read(found[0]) if found else None

    try:
        stream = stack.enter_context(archive.open(tables[0]))
    except (RuntimeError, ValueError) as error:
        raise InputError(f"Cannot unpack '{options.name}' ({error}). Unpack it yourself first.") from error
    return Content(stream, PurePath(tables[0]).name, True, beside, member_named=bool(named))
