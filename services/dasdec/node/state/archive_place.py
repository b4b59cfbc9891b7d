"""Where the root's archive is, and where it was. A sleeping folder may exist nowhere else, so none is left behind."""

from collections.abc import Iterable
from pathlib import Path

import msgspec

from dasdec.model.archive import BucketSettings, describe_sleepers
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node.storage.folder import ARCHIVE_PLACE, sync
from dasdec.protocol.messages import is_registry
from dasdec.protocol.output import HolderRow, Row

# A directory within the data folder is given from there, since that may be moved as a whole.
Place = BucketSettings | str


def place_of(config: NodeConfig, directory: Path, data_dir: Path | None) -> Place:
    directory = directory.resolve()
    if data_dir and directory.is_relative_to(data_dir.resolve()):
        directory = directory.relative_to(data_dir.resolve())
    return config.archive or str(directory)


def last_place(data_dir: Path | None) -> Place | None:
    try:
        return msgspec.json.decode((data_dir / ARCHIVE_PLACE).read_bytes(), type=Place) if data_dir else None
    except (FileNotFoundError, msgspec.DecodeError):
        return None


def record_place(data_dir: Path, place: Place) -> None:
    draft = data_dir / f"{ARCHIVE_PLACE}.partial"
    draft.write_bytes(msgspec.json.encode(place))
    sync(draft)
    draft.replace(data_dir / ARCHIVE_PLACE)
    sync(data_dir)


def sleeping(rows: Iterable[Row]) -> list[HolderRow]:
    return [row for row in rows if isinstance(row, HolderRow) and is_registry(row.holder) and row.base]


def refuse_parent(config: NodeConfig, rows: Iterable[Row], place: Place | None, data_dir: Path | None) -> None:
    """The next root can read a bucket, and a directory that has been taken away from this one and given to it."""
    if not config.local.parent or isinstance(place, BucketSettings):
        return
    is_here = any((data_dir / place).glob("*/*")) if place and data_dir else True
    if is_here and (count := len(sleeping(rows))):
        raise InputError(describe_sleepers(config.local.name, count))
