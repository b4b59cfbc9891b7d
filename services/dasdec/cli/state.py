"""`dasdec state`: services' folders."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.filesize import decimal

from dasdec.cli import EXIT_NO, warn
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, call, change
from dasdec.cli.options import Force, Json
from dasdec.cli.printing import fields, print_json, print_table, printable, span
from dasdec.cli.progress import progress
from dasdec.cli.services import Service
from dasdec.client import Client, FolderState, FolderStatus, Imported
from dasdec.model.errors import InputError
from dasdec.model.outputs import Outputs

app = typer.Typer(help="List, export, import and delete services' folders.", no_args_is_help=True)

Class = Annotated[
    str, typer.Option("--class", metavar="NAME", help="Its class, if several could be meant.", show_default=False)
]

# How each kind of compressed file is named, how it begins, and what opens it.
_COMPRESSIONS: list[tuple[tuple[str, ...], bytes, Callable[..., Any]]] = [
    ((".gz", ".tgz"), b"\x1f\x8b", gzip.open),
    ((".bz2",), b"BZh", bz2.open),
    ((".xz",), b"\xfd7zXZ", lzma.open),
]
_UNFINISHED = "it may still take effect, and `dasdec state list` shows whether it has"


@app.command("list")
def list_folders(
    target: Target = DEFAULT_TARGET, tls_dir: TlsDir = None, timeout: Timeout = DEFAULT_TIMEOUT_S, as_json: Json = False
) -> None:
    """Show each folder, where it is, and how old its checkpoint is."""
    folders = call(target, tls_dir, timeout, Client.folders)
    if as_json:
        print_json({"folders": list(map(fields, folders))})
    elif folders:
        print_table(("SERVICE", "CLASS", "WHERE", "SIZE", "CHECKPOINT"), map(_row, folders))
    else:
        print("No service has a folder.")


@app.command()
def export(
    service: Service,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A tar, compressed if it ends in .gz, .bz2 or .xz.")],
    service_class: Class = "",
    lineage: Annotated[
        int, typer.Option(min=0, max=2**63, metavar="N", help="One that is kept aside.", show_default=False)
    ] = 0,
    force: Force = False,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Write a service's folder to a tar. Exits 1 if it could only write an old checkpoint."""
    outputs = Outputs(force, maker="dasdec-state")
    outputs.check([file])
    compress = next((opener for suffixes, _, opener in _COMPRESSIONS if file.suffix in suffixes), None)

    async def work(client: Client) -> FolderStatus:
        with (
            progress("exporting"),
            outputs.file(file, 0o600) as draft,
            draft.open("wb") as raw,
            compress(raw, "wb") if compress else nullcontext(raw) as tar,
        ):
            return await client.export_folder(service, tar, service_class=service_class, lineage=lineage)

    folder = call(target, tls_dir, timeout, work)
    if as_json:
        print_json(fields(folder))
    elif file.is_file() and not file.absolute().is_relative_to("/dev"):  # or the tar may be on standard output
        print(printable(f"exported {decimal(folder.size)} of {service} to {file}"))
    if folder.problem:
        warn(printable(f"that is a checkpoint from {span(folder.checkpoint_age_s or 0)} ago: {folder.problem}"))
        raise typer.Exit(EXIT_NO)


@app.command("import")
def import_folder(
    service: Service,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A tar of the folder's contents, compressed or not.")],
    service_class: Class = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Make a tar a service's folder. An instance that runs starts again on it, and what it had is kept aside."""

    async def work(client: Client) -> Imported:
        with file.open("rb") as raw:
            expand = next((opener for _, magic, opener in _COMPRESSIONS if raw.peek(8).startswith(magic)), None)
            importing = client.import_folder(service, expand(raw) if expand else raw, service_class=service_class)
            return await change("importing", importing, _UNFINISHED)

    try:
        imported = call(target, tls_dir, timeout, work)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"cannot read {file}: {getattr(error, 'strerror', None) or error}") from None
    if as_json:
        print_json(fields(imported.folder) | {"replaced": imported.replaced})
    else:
        aside = "; what it had is kept aside" if imported.replaced else ""
        print(printable(f"imported {decimal(imported.folder.size)} for {service}{aside}"))


@app.command()
def delete(
    service: Service,
    service_class: Class = "",
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Delete for good the folder of a service that is not attached, and all that is kept aside of it."""

    async def work(client: Client) -> None:
        await change("deleting", client.delete_folder(service, service_class=service_class), _UNFINISHED)

    call(target, tls_dir, timeout, work)
    if as_json:
        print_json({"service": service, "deleted": True})
    else:
        print(printable(f"deleted the folder of {service}"))


def _row(folder: FolderStatus) -> tuple[str, ...]:
    where = f"aside, as lineage {folder.lineage}" if folder.state is FolderState.ASIDE else folder.holder or "asleep"
    age = "none" if folder.checkpoint_age_s is None else f"{span(folder.checkpoint_age_s)} ago"
    return (
        folder.service,
        folder.service_class,
        where,
        decimal(folder.size),
        age + (folder.problem and f": {folder.problem}"),
    )
