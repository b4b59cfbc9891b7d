"""`dasdec trust`: a site's certificates, and the other sites that it believes."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from dasdec.cli import warn
from dasdec.cli.options import Force, Json, TopologyFile
from dasdec.cli.printing import print_json
from dasdec.model.errors import InputError
from dasdec.model.text import read_text
from dasdec.model.topology import Topology
from dasdec.node.security import expiry, signers
from dasdec.node.security.enrolment import Enrolment
from dasdec.node.security.folder import PUBLIC_FILE, SiteFolder, Step

app = typer.Typer(help="Issue a site's certificates, and enrol or revoke other sites.", no_args_is_help=True)

Folder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where this site keeps its authority.")]
Site = Annotated[str, typer.Argument(metavar="SITE", help="The other site, as the topology names it.")]
_DEFAULT = Path("tls")


@app.command()
def issue(
    topology: TopologyFile,
    folder: Folder = _DEFAULT,
    site: Annotated[
        str | None, typer.Option("--site", metavar="NAME", help="This site, unless the document's spec.site says.")
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=365, metavar="N", help="How long a certificate lasts.")] = 365,
    authority: Annotated[
        Step | None, typer.Option(help="Change the authority early: make a new one, switch to it, retire the old one.")
    ] = None,
    force: Force = False,
) -> None:
    """Make the missing certificates, and renew those that are due."""
    tree, files = Topology.load(topology), SiteFolder(folder, force=force)
    site = _own_site(tree, site)
    own = [name for name in tree.level if tree.site_of(name) == site]
    issued = files.issue(tree.name, own, days, authority)
    print("\n".join(f"issued {path}" for path in issued) or "no certificate is due")
    if change := files.successor_signs_from():
        enrol_again = f"; have the other sites enrol {folder / PUBLIC_FILE} again before then" if files.sites() else ""
        print(f"the new authority signs from {change:%Y-%m-%d}{enrol_again}")
    for other in sorted(_neighbouring_sites(tree, own) - files.sites().keys()):
        warn(
            f"site {other} is not enrolled: give its owner {folder / PUBLIC_FILE},"
            f" and with theirs run `dasdec trust enrol {other} FILE --dir {folder}`"
        )


@app.command()
def enrol(
    site: Site,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="That site's site.crt.")],
    folder: Folder = _DEFAULT,
    admin: Annotated[
        bool | None,
        typer.Option(
            "--admin/--no-admin", help="Let that site, above this one, read capacities, probe, drain and discard."
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Believe another site about its own datacenters, and no others."""
    enrolment = SiteFolder(folder, force=force).enrol(site, read_text(file, 2**20).encode(), admin)
    print(_line(_record(site, enrolment)))


@app.command()
def revoke(site: Site, folder: Folder = _DEFAULT, force: Force = False) -> None:
    """Cut a site off, until it is enrolled again."""
    files = SiteFolder(folder, force=force)
    files.revoke(site)
    print(_line(_record(site, files.sites()[site])))


@app.command("list")
def list_sites(folder: Folder = _DEFAULT, as_json: Json = False) -> None:
    """Show this site's authority, and those that it has enrolled."""
    files = SiteFolder(folder)
    records = [_record(None, Enrolment(files.public().decode()))]
    records += [_record(*entry) for entry in files.sites().items()]
    if as_json:
        print_json({"authorities": records})
    else:
        print("\n".join(map(_line, records)))


def _own_site(tree: Topology, given: str | None) -> str | None:
    sites = list(dict.fromkeys(tree.sites.values()))
    if given and tree.spec.site not in (None, given):
        raise InputError(f"--site is {given}, but the document is that of site {tree.spec.site}")
    site = given or tree.spec.site or (sites[0] if len(sites) == 1 else None)
    if not sites and site:
        raise InputError(f"--site is {site}, but the document names no site")
    if sites and site not in sites:
        raise InputError(f"--site must say which site this is: {', '.join(sites)}")
    return site


def _neighbouring_sites(tree: Topology, own: list[str]) -> set[str]:
    neighbours = {other for name in own for other in (tree.entries[name].parent, *tree.children[name]) if other}
    return {tree.sites[name] for name in neighbours.difference(own)}


def _record(site: str | None, enrolment: Enrolment) -> dict[str, Any]:
    pem = enrolment.authority.encode()
    return {
        "site": site,
        "revoked": enrolment.revoked,
        "admin": enrolment.admin,
        "expires": expiry.of_authority("site", site or "", pem).end.isoformat() if pem else None,
        "fingerprints": signers.fingerprints(pem),
    }


def _line(record: dict[str, Any]) -> str:
    if record["revoked"]:
        return f"site {record['site']}: revoked"
    end = datetime.fromisoformat(record["expires"])
    holder = f"site {record['site']}" if record["site"] else "this site"
    state = f"{'expired on' if end < datetime.now(UTC) else 'trusted until'} {end:%Y-%m-%d}"
    grant = ", and may administer this one" if record["admin"] else ""
    return f"{holder}: {state}{grant}" + "".join(f"\n  SHA-256 {each}" for each in record["fingerprints"])
