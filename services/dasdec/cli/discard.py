"""`dasdec discard`: the deliberate end of stored users that the topology cannot explain."""

from typing import Annotated

import typer

from dasdec.cli import EXIT_NO, EXIT_UNAVAILABLE, fail
from dasdec.cli.calling import DEFAULT_TARGET, DEFAULT_TIMEOUT_S, Target, Timeout, TlsDir, call
from dasdec.cli.options import Json
from dasdec.cli.printing import print_json, print_table
from dasdec.client import Client, DatacenterStatus, Listing


def discard(
    subtree: Annotated[
        str, typer.Argument(metavar="[DATACENTER]", help="The top of the tree to discard in.", show_default=False)
    ] = "",
    yes: Annotated[bool, typer.Option("--yes", help="Delete them. Without this, it only says what it would.")] = False,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    timeout: Timeout = DEFAULT_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """Delete for good the stored users that are kept aside, because the topology lacks their class or their PoA."""

    async def work(client: Client) -> tuple[Listing[DatacenterStatus], dict[str, int]]:
        listing = await client.datacenters(subtree)
        keeping = [each for each in listing.items if each.kept_aside]
        return listing, {each.name: await client.discard(each.name) if yes else each.kept_aside for each in keeping}

    listing, counts = call(target, tls_dir, timeout, work)
    lacks = {each.name: ", ".join(each.topology_lacks) for each in listing.items}
    unreachable = [name for name in listing.unreachable if name not in listing.withheld]
    if as_json:
        print_json({"discarded": yes, "users": counts, "unreachable": unreachable})
    elif counts:
        print_table(("DATACENTER", "USERS", "THE TOPOLOGY LACKS"), ((n, counts[n], lacks[n]) for n in sorted(counts)))
        print("They are discarded." if yes else "Nothing is deleted yet. With --yes, these go for good.")
    else:
        print("Nobody is kept aside.")
    if unreachable:
        fail(f"cannot reach {', '.join(unreachable)}", EXIT_UNAVAILABLE)
    if counts and not yes:
        raise typer.Exit(EXIT_NO)
