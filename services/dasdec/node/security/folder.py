"""A site's authority, certificates and enrolments as files, for those who run `dasdec node` themselves."""

import fcntl
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from dasdec.model.errors import InputError
from dasdec.model.outputs import Outputs
from dasdec.node.identity import admin_identity, client_identity, datacenter_identity
from dasdec.node.security import expiry, renewal, signers
from dasdec.node.security.authority import Authority, is_made_here
from dasdec.node.security.credentials import FILES
from dasdec.node.security.enrolment import SITES_FILE, Enrolment, Sites, check_enrolment, read_sites, sites_to_json
from dasdec.node.security.renewal import Files

PUBLIC_FILE = "site.crt"
# A predecessor is written first, so that an interrupted change loses no key.
_AUTHORITY_FILES = ("previous.crt", "previous.key", "ca.key", "ca.crt")
_PUBLIC_FILES = (PUBLIC_FILE, SITES_FILE)

Step = Literal["new", "switch", "retire"]
Changes = dict[Path, bytes | None]  # in the order of writing. None removes a file


class SiteFolder:
    """Each folder in `datacenters/` is a `--tls-dir`, as are `admin/` and `client/`. Only `site.crt` need leave."""

    def __init__(self, path: Path, *, force: bool = False) -> None:
        self.path = path
        self._force = force

    def public(self) -> bytes:
        return renewal.trusted(self._authority())

    def sites(self) -> dict[str, Enrolment]:
        return read_sites(self.path)

    def successor_signs_from(self) -> datetime | None:
        return renewal.successor_signs_from(self._authority(), bool(self.sites()))

    def issue(self, topology: str, datacenters: Iterable[str], days: int = 365, step: Step | None = None) -> list[Path]:
        """Takes the step, makes what is missing and renews what is due. Returns the folders with a new certificate."""
        if not step:
            self.path.mkdir(parents=True, exist_ok=True)
        with self._locked():
            sites, holders = self.sites(), _holders(self.path, topology, datacenters)
            before = {} if not step and self._is_new() else self._authority()
            authority = renewal.renew_authority(self._after(step, before) if step else before, datetime.now(UTC))
            changes = self._authority_files(authority) | _certificates(holders, authority, days, bool(sites))
            if sites:
                changes |= self._sites_files(sites, [each for each in holders if each.parent != self.path])
            written = self._write(changes, holders)
        return [path.parent for path in written if path.name == "tls.crt"]

    def _after(self, step: Step, authority: Files) -> Files:
        if step == "new":
            if "previous.crt" in authority:
                raise InputError(f"{self.path} has a new authority already: switch to it, then retire the old one")
            return renewal.renew_authority(authority, datetime.now(UTC), early=True)
        if "previous.crt" not in authority:
            raise InputError(f"{self.path} has one authority only: make its successor with --authority new")
        dropped = ("previous.key",) if step == "switch" else ("previous.key", "previous.crt")
        return {name: authority[name] for name in authority if name not in dropped}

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
            self._write(self._sites_files(sites | {site: enrolment}), {})
        return enrolment

    def revoke(self, site: str) -> None:
        with self._locked():
            sites = self.sites()
            if site not in sites:
                known = f"these are: {', '.join(sites)}" if sites else "none is"
                raise InputError(f"site {site!r} is not enrolled in {self.path}; {known}")
            self._write(self._sites_files(sites | {site: sites[site]._replace(revoked=True)}), {})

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

    def _authority_files(self, authority: Files) -> Changes:
        folder = self.path / "authority"
        changes: Changes = {folder / name: authority[name] for name in _AUTHORITY_FILES if name in authority}
        changes |= {folder / name: None for name in reversed(_AUTHORITY_FILES) if name not in authority}
        return changes | {self.path / PUBLIC_FILE: renewal.trusted(authority)}

    def _sites_files(self, sites: Sites, newcomers: Iterable[Path] = ()) -> Changes:
        folders = (self.path, *(path.parent for path in self.path.glob("datacenters/*/tls.crt")), *newcomers)
        return {folder / SITES_FILE: sites_to_json(sites).encode() for folder in folders}

    def _write(self, changes: Changes, holders: Mapping[Path, str]) -> list[Path]:
        return _write(changes, Outputs(self._force, maker="trust", recognised=set(self._recognised(changes, holders))))

    def _recognised(self, changes: Changes, holders: Mapping[Path, str]) -> Iterator[Path]:
        """The files that follow from the authority here, so that a folder is renewed even if its records were lost."""
        folder = self.path / "authority"
        if not (folder / "ca.crt").exists():
            return
        authority = self._authority()
        for stem in ("ca", "previous"):
            if f"{stem}.crt" in authority and is_made_here(authority[f"{stem}.crt"]):
                yield from (folder / f"{stem}.crt", folder / f"{stem}.key")
        for holder, identity in holders.items():
            if renewal.is_issued_by(_read(holder, FILES), identity, authority):
                yield from (holder / "tls.crt", holder / "tls.key")
        # The list of sites here is read before it is written, so an edit to it is kept.
        public = renewal.trusted(authority)
        copies = {"ca.crt": public, PUBLIC_FILE: public} | _read(self.path, [SITES_FILE])
        yield from (path for path in changes if path.parent != folder and _content(path) == copies.get(path.name))


def issue_into(path: Path, authority: Files, topology: str, datacenters: Iterable[str], outputs: Outputs) -> None:
    """Writes `admin/`, `client/` and `datacenters/NAME/`.

    A certificate is kept if this authority signed it and it is not yet due for renewal.
    """
    _write(_certificates(_holders(path, topology, datacenters), authority, 365, has_other_sites=False), outputs)


def _holders(path: Path, topology: str, datacenters: Iterable[str]) -> dict[Path, str]:
    holders = {path / "admin": admin_identity("default"), path / "client": client_identity("default")}
    return holders | {path / "datacenters" / name: datacenter_identity(topology, name) for name in datacenters}


def _certificates(holders: Mapping[Path, str], authority: Files, days: int, has_other_sites: bool) -> Changes:
    now = datetime.now(UTC)
    changes: Changes = {}
    for folder, identity in holders.items():
        old = _read(folder, FILES)
        new = renewal.renew_certificate(old, identity, authority, days, now, has_other_sites=has_other_sites)
        changes |= {folder / name: new[name] for name in FILES}
    return changes


def _write(changes: Changes, outputs: Outputs) -> list[Path]:
    """Returns the files that have changed. If it may not replace one of them, it writes none."""
    changes = {path: content for path, content in changes.items() if content != _content(path)}
    outputs.check(changes)
    for path, content in changes.items():
        if content is None:
            outputs.remove(path)
        else:
            with outputs.file(path, 0o644 if path.name in _PUBLIC_FILES else 0o600) as draft:
                draft.write_bytes(content)
    return list(changes)


def _content(path: Path) -> bytes | None:
    return path.read_bytes() if path.exists() else None


def _read(folder: Path, names: Iterable[str]) -> dict[str, bytes]:
    return {name: (folder / name).read_bytes() for name in names if (folder / name).exists()}
