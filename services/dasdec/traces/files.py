"""Writes files so that none is ever seen half written."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from dasdec.model.errors import InputError
from dasdec.model.outputs import replacing


def error_at(path: Path | str, line: int, problem: object) -> InputError:
    return InputError(f"{path}, line {line}: {problem}")


@contextmanager
def create(path: Path) -> Iterator[TextIO]:
    """A regular file appears only once it is whole, so that a failure leaves the old one as it was."""
    with replacing(path) as draft, draft.open("a", encoding="utf-8", newline="") as file:
        yield file
