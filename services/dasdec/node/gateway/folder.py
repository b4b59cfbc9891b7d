"""Writes the folder that a datacenter shares with its HAProxy. It is for their user alone."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.outputs import RECORDS, Outputs

# Files that were stored with no record are known by these beginnings, which no recorded file has.
_OPENINGS = (b"# Written by the datacenter each time that it starts.\n", b"-- Holds a request that has no route, while")


def write(folder: Path, texts: Mapping[str, str], sockets: Collection[str]) -> None:
    """Each file appears at once, and in the order given. One that somebody else wrote or edited is never replaced."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        present = [path for name in (*texts, *sockets) if os.path.lexists(path := folder / name)]
        stored = [path for path in present if path.is_file() and path.read_bytes().startswith(_OPENINGS)]
        outputs = Outputs(recognised=stored)
        for path in present:
            if not (path.is_socket() if path.name in sockets else outputs.may_replace(path)):
                raise InputError(
                    f"{path} was not written by DASDEC, or has been edited; move it away, or give another --gateway-dir"
                )
        if folder.stat().st_uid == os.geteuid() and set(folder.iterdir()) <= {*present, folder / RECORDS}:
            folder.chmod(0o700)
    except OSError as error:
        raise InputError(f"cannot write the gateway's files in {folder}: {error.strerror}") from None
    for name, text in texts.items():
        with outputs.file(folder / name, 0o600) as draft:
            draft.write_text(text)
