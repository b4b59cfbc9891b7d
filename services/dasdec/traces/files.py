"""Opens the files that users bring, gzipped or not and in any Unicode encoding, and those that we write for them."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from dasdec.model.errors import InputError
from dasdec.model.text import detect_encoding

MAX_TEXT_BYTES = 2**30
MAX_LINE_CHARACTERS = 2**24  # the first slot of a `.poa` file lists every user on one line

_GZIP_MARK = b"\x1f\x8b"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def error_at(path: Path, line: int, problem: object) -> InputError:
    return InputError(f"{path}, line {line}: {problem}")


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """Tells gzip by its content, not its name, and never seeks, so that a pipe will do."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MARK) else file
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_lines(path: Path) -> Iterator[str]:
    """Bytes that are not UTF-8 pass as surrogates, so that they do harm only in a field that is used."""
    too_large = InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES // 2**30} GiB")
    with open_bytes(path) as file:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise too_large
        head = file.peek(4)
        if head.startswith(_WORKBOOK_MARKS):
            raise InputError(f"{path} is a workbook or an archive; save it as CSV")
        encoding = detect_encoding(head)
        text = io.TextIOWrapper(file, encoding, errors="surrogateescape", newline="")
        number = size = 0
        try:
            while line := text.readline(MAX_LINE_CHARACTERS):
                number += 1
                size += len(line)
                if len(line) == MAX_LINE_CHARACTERS:
                    raise error_at(path, number, f"it is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
                if size > MAX_TEXT_BYTES:
                    raise too_large
                yield line
        except UnicodeError:
            raise InputError(f"{path} begins as {encoding.upper()} but does not go on so; save it as UTF-8") from None


@contextmanager
def create(path: Path) -> Iterator[TextIO]:
    """A regular file appears only once it is whole, so that a failure leaves the old one as it was."""
    try:
        in_place = path.is_symlink() or (path.exists() and not path.is_file())
        draft = path if in_place else path.with_name(f".{path.name[:50]}.{os.getpid()}.part")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("w", encoding="utf-8", newline="") as file:
                yield file
            if not in_place:
                draft.replace(path)
        finally:
            if not in_place:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_output(path: Path, *inputs: Path) -> None:
    """Refuse at the start what would otherwise fail, or destroy an input, after a long run."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"cannot write {path}: it is an input of this command")
