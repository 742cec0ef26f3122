"""The text of a file, however it was compressed and encoded."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from combine import limits
from combine.errors import InputError

_MARKS = (  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Western text has few accents in a row, and no UTF-8 sequences among them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


def read_text(path: Path, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with \\n line ends, and a note if its encoding had to be assumed."""
    with opened(path) as file:
        return decoded(file, path, encoding)


def decoded(file: IO[bytes], path: Path, encoding: str | None) -> tuple[str, list[str]]:
    data, notes = _unzipped(file, path), []
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if not (marked or encoding) and head.count(0) > len(head) / 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = data.decode(marked or encoding or "utf-8")
        except UnicodeDecodeError:
            if marked or encoding or _NOT_WESTERN.search(data):
                raise
            text = data.decode("cp1252")
            notes.append(
                f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, give "
                "its --encoding."
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"{path} cannot be decoded ({error}). Give its --encoding, or save it as UTF-8 CSV."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save the table as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"), notes


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed if it is gzipped. Failures to read them name the file."""
    try:
        with path.open("rb") as file:
            source: IO[bytes] = file if file.seekable() else _copied(file, path)
            is_gzip = source.read(2) == b"\x1f\x8b"
            source.seek(0)
            yield _copied(gzip.GzipFile(fileobj=source), path) if is_gzip else source
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _require_size(size: int, path: Path) -> None:
    if size > limits.MOST_TEXT_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {limits.MOST_TEXT_BYTES:,} bytes, uncompressed. "
            "Save fewer rows or columns, or load it yourself and pass the result."
        )


def _copied(stream: IO[bytes] | gzip.GzipFile, path: Path) -> IO[bytes]:
    copy = io.BytesIO()
    while block := stream.read(2**24):
        _require_size(copy.tell() + len(block), path)
        copy.write(block)
    copy.seek(0)
    return copy


def _unzipped(file: IO[bytes], path: Path) -> bytes:
    _require_size(file.seek(0, io.SEEK_END), path)
    file.seek(0)
    data = file.read()
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(file) as archive:
        members = [
            member for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX")
        ]  # fmt: skip
        if len(members) != 1 or members[0].flag_bits & 1:
            raise InputError(f"{path} is a workbook or an archive. Save one table as CSV.")
        _require_size(members[0].file_size, path)
        return archive.read(members[0])
