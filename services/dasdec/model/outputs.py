"""Writes a command's files whole, and replaces or removes only those that DASDEC made and nobody has edited.

Beside each file, `.dasdec-made/NAME.sha256` notes who made it and the digest of what was written.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dasdec.model.errors import InputError

RECORDS = ".dasdec-made"

_DESCRIPTORS = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))


@dataclass(frozen=True)
class Outputs:
    """Each method raises InputError for a file that it may not replace, or cannot write."""

    force: bool = False
    inputs: Collection[Path] = ()  # never replaced, even by force
    maker: str = "dasdec"  # one maker does not replace another's files
    recognised: Collection[Path] = ()  # those whose content shows that this maker wrote them

    def check(self, paths: Iterable[Path]) -> None:
        """Call it with every output before the work begins, so that a refusal costs nothing and changes nothing."""
        foreign = []
        for path in paths:
            with _writing(path):
                if path.is_dir():
                    raise InputError(f"cannot write {path}: it is a folder")
                if not (above := next(each for each in path.absolute().parents if each.exists())).is_dir():
                    raise InputError(f"cannot write {path}: {above} is not a folder")
                if path.is_file() and any(source.exists() and path.samefile(source) for source in self.inputs):
                    raise InputError(f"cannot write {path}: it is an input of this command")
                if not (self.force or self.may_replace(path)):
                    foreign.append(path)
        if foreign:
            more = f" (and {len(foreign) - 1} more)" if foreign[1:] else ""
            raise InputError(
                f"{foreign[0]}{more} was edited, or was not made by this command:"
                " move it away, write elsewhere, or give --force to replace it"
            )

    def may_replace(self, path: Path) -> bool:
        holds_nothing = not path.exists() or _is_stream(path) or path.stat().st_size == 0
        return holds_nothing or path in self.recognised or self.made(path)

    def made(self, path: Path) -> bool:
        try:
            return self._mark(path) in _record_of(path).read_bytes().splitlines()
        except OSError:
            return False

    @contextmanager
    def file(self, path: Path, mode: int = 0o666) -> Iterator[Path]:
        """Gives a draft to write, which takes the file's place at the end."""
        with replacing(path, mode) as draft:
            yield draft
            if draft == path:
                return
            self.check([path])  # it may have been edited meanwhile
            # Both versions are noted while the file is replaced, so that a crash leaves it ours either way.
            mark = self._mark(draft)
            _note(path, [mark, self._mark(path)] if self.made(path) else [mark])
        _note(path, [mark])

    @contextmanager
    def folder(self, folder: Path) -> Iterator[Path]:
        """Gives a scratch folder, whose files move into `folder` at the end. A failure leaves all as it was."""
        new = [path for path in (folder, *folder.parents) if not path.exists()]
        try:
            with _writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(prefix=".dasdec-", dir=folder) as scratch:
                    yield Path(scratch)
                    written = {folder / each.name: each for each in Path(scratch).iterdir()}
                    self.check(written)
                    for path, source in written.items():
                        with self.file(path) as draft:
                            _move(source, draft)
        finally:
            for path in new:
                with suppress(OSError):  # it holds the output
                    path.rmdir()

    def remove(self, path: Path) -> None:
        self.check([path])
        with _writing(path):
            path.unlink(missing_ok=True)
            _record_of(path).unlink(missing_ok=True)

    def _mark(self, path: Path) -> bytes:
        with path.open("rb") as file:
            return f"{self.maker} {hashlib.file_digest(file, 'sha256').hexdigest()}".encode()


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """Gives a draft that replaces the file, or a link's target, once whole. A pipe or a device is its own draft."""
    with _writing(path):
        if _is_stream(path):
            yield path
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.part")
        try:
            draft.touch(mode, exist_ok=False)
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    return path.exists() and (not path.is_file() or path.absolute().parent in _DESCRIPTORS)


def _move(source: Path, draft: Path) -> None:
    if _is_stream(draft):
        with source.open("rb") as content, draft.open("ab") as stream:
            shutil.copyfileobj(content, stream)
    else:
        shutil.move(source, draft)


def _record_of(path: Path) -> Path:
    return path.parent / RECORDS / f"{path.name}.sha256"


def _note(path: Path, marks: list[bytes]) -> None:
    """A file that cannot be noted is still written. It then counts as somebody else's, which loses nothing."""
    with suppress(InputError), replacing(_record_of(path)) as draft:
        draft.write_bytes(b"".join(mark + b"\n" for mark in marks))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
