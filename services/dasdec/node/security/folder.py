"""A site's authority, certificates and enrolments as files, for those who run `dasdec node` themselves."""

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from dasdec.model.errors import InputError
from dasdec.node.identity import admin_identity, client_identity, datacenter_identity
from dasdec.node.security import expiry, renewal, signers
from dasdec.node.security.authority import Authority
from dasdec.node.security.credentials import FILES, replace_file
from dasdec.node.security.enrolment import SITES_FILE, Enrolment, Sites, check_enrolment, read_sites, sites_to_json
from dasdec.node.security.renewal import Files

PUBLIC_FILE = "site.crt"
# A predecessor is written first, so that an interrupted change loses no key.
_AUTHORITY_FILES = ("previous.crt", "previous.key", "ca.key", "ca.crt")
_PUBLIC = 0o644

Step = Literal["new", "switch", "retire"]


class SiteFolder:
    """Each folder in `datacenters/` is a `--tls-dir`, as are `admin/` and `client/`. Only `site.crt` need leave."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def public(self) -> bytes:
        return renewal.trusted(self._authority())

    def sites(self) -> dict[str, Enrolment]:
        return read_sites(self.path)

    def successor_signs_from(self) -> datetime | None:
        return renewal.successor_signs_from(self._authority(), bool(self.sites()))

    def issue(self, topology: str, datacenters: Iterable[str], days: int = 365) -> list[Path]:
        """Makes what is missing and renews what is due. Returns the folders that have a new certificate."""
        self.path.mkdir(parents=True, exist_ok=True)
        with self._locked():
            sites = self.sites()
            authority = renewal.renew_authority({} if self._is_new() else self._authority(), datetime.now(UTC))
            self._write_authority(authority)
            issued = issue_into(self.path, authority, topology, datacenters, days, has_other_sites=bool(sites))
            if sites:
                self._write_sites(sites)
        return issued

    def change_authority(self, step: Step) -> None:
        """Takes a step before it is due. The next `issue` hands out the result."""
        with self._locked():
            authority = self._authority()
            if step == "new":
                if "previous.crt" in authority:
                    raise InputError(f"{self.path} has a new authority already: switch to it, then retire the old one")
                self._write_authority(renewal.renew_authority(authority, datetime.now(UTC), early=True))
            elif "previous.crt" in authority:
                dropped = ("previous.key",) if step == "switch" else ("previous.key", "previous.crt")
                self._write_authority({name: authority[name] for name in authority if name not in dropped})
            else:
                raise InputError(f"{self.path} has one authority only: make its successor with --authority new")

    def enrol(self, site: str, authority: bytes, admin: bool | None = None) -> Enrolment:
        """With no `admin`, a site that is enrolled keeps what it was granted."""
        with self._locked():
            sites = self.sites()
            before = sites.get(site, Enrolment())
            granted = before.admin and not before.revoked if admin is None else admin
            enrolment = Enrolment(authority.decode(errors="replace"), admin=granted)
            check_enrolment(site, enrolment)
            others = {name: other.authority.encode() for name, other in sites.items()}
            signers.check_distinct(site, authority, self.public(), others)
            if (end := expiry.of_authority("site", site, authority).end) < datetime.now(UTC):
                raise InputError(f"site {site}'s authority expired on {end:%Y-%m-%d}: ask its owner for the new one")
            self._write_sites(sites | {site: enrolment})
        return enrolment

    def revoke(self, site: str) -> None:
        with self._locked():
            sites = self.sites()
            if site not in sites:
                known = f"these are: {', '.join(sites)}" if sites else "none is"
                raise InputError(f"site {site!r} is not enrolled in {self.path}; {known}")
            self._write_sites(sites | {site: sites[site]._replace(revoked=True)})

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Or a scheduled renewal could write back the sites as they were before a revocation."""
        if not self.path.is_dir():
            raise self._no_authority()
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def _is_new(self) -> bool:
        """A new authority would cut off whoever holds the certificates that are here."""
        if (self.path / "authority/ca.crt").exists():
            return False
        if used := next(self.path.glob("datacenters/*/tls.crt"), None):
            raise InputError(
                f"{used} was signed by an authority that is not in {self.path / 'authority'}:"
                " put its ca.crt and ca.key there, or start again in an empty folder"
            )
        return True

    def _authority(self) -> Files:
        folder = self.path / "authority"
        files = _read(folder, _AUTHORITY_FILES)
        if "ca.crt" not in files:
            raise self._no_authority()
        for stem in ("ca", "previous") if "previous.key" in files else ("ca",):
            try:
                Authority.load(files.get(f"{stem}.crt", b""), files.get(f"{stem}.key", b""))
            except InputError as error:
                raise InputError(f"{folder / stem}.crt and {stem}.key: {error}") from None
        return files

    def _no_authority(self) -> InputError:
        return InputError(f"{self.path} holds no authority: make one with `dasdec trust issue`, or give another --dir")

    def _write_authority(self, authority: Files) -> None:
        folder = self.path / "authority"
        old = _read(folder, _AUTHORITY_FILES)
        for name in _AUTHORITY_FILES:
            if name in authority and authority[name] != old.get(name):
                replace_file(folder / name, authority[name])
        for name in sorted(old.keys() - authority.keys(), reverse=True):
            (folder / name).unlink()
        replace_file(self.path / PUBLIC_FILE, renewal.trusted(authority), _PUBLIC)

    def _write_sites(self, sites: Sites) -> None:
        for folder in (self.path, *(path.parent for path in self.path.glob("datacenters/*/tls.crt"))):
            replace_file(folder / SITES_FILE, sites_to_json(sites).encode(), _PUBLIC)


def issue_into(
    path: Path,
    authority: Files,
    topology: str,
    datacenters: Iterable[str],
    days: int = 365,
    *,
    has_other_sites: bool = False,
) -> list[Path]:
    """Writes `admin/`, `client/` and `datacenters/NAME/`, and returns those that have a new certificate.

    A certificate is kept if this authority signed it and it is not yet due for renewal.
    """
    holders = {"admin": admin_identity("default"), "client": client_identity("default")}
    holders |= {f"datacenters/{name}": datacenter_identity(topology, name) for name in datacenters}
    now, issued = datetime.now(UTC), []
    for name, identity in holders.items():
        old = _read(path / name, FILES)
        new = renewal.renew_certificate(old, identity, authority, days, now, has_other_sites=has_other_sites)
        for file in FILES:
            if new[file] != old.get(file):
                replace_file(path / name / file, new[file])
        if new["tls.crt"] != old.get("tls.crt"):
            issued.append(path / name)
    return issued


def _read(folder: Path, names: Iterable[str]) -> dict[str, bytes]:
    return {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}
