"""Three sites with an authority each: `core` has cloud, `north` has east and its PoAs, and `south` has west and w1."""

from tests.node.tree import SPEC, eventually

from dasdec.node.identity import datacenter_identity
from dasdec.node.security.authority import Authority
from dasdec.node.security.credentials import FILES, Credentials
from dasdec.node.security.folder import SiteFolder

_TOPS = {"cloud": "core", "east": "north", "west": "south"}
SITES = SPEC | {"datacenters": [entry | {"site": _TOPS.get(entry["name"])} for entry in SPEC["datacenters"]]}


def datacenter(name):
    return datacenter_identity("default", name)


class Owners:
    def __init__(self, plant, directory, caplog):
        self._caplog = caplog
        self.tree = tree = plant(SITES, tls_dir=directory)
        plain = tree.config
        tree.config = lambda name: tree.topology.with_sites(plain(name))
        self.folders = {site: SiteFolder(directory / site) for site in _TOPS.values()}
        (directory / "datacenters").mkdir()
        for name, site in tree.topology.sites.items():
            (directory / "datacenters" / name).symlink_to(directory / site / "datacenters" / name)
        for site in self.folders:
            self.issue(site)

    def __getitem__(self, site):
        return self.folders[site]

    def issue(self, site, step=None):
        own = [name for name, at in self.tree.topology.sites.items() if at == site]
        return self[site].issue("default", own, step=step)

    def enrol(self, site, at, admin=None):
        self[at].enrol(site, self[site].public(), admin)

    def enrol_all(self):
        for edge in ("north", "south"):
            self.enrol(edge, at="core")
            self.enrol("core", at=edge)

    def authority(self, site):
        return Authority.load(*((self[site].path / "authority" / name).read_bytes() for name in ("ca.crt", "ca.key")))

    def mint(self, site, identity):
        """Whatever that site's owner cares to sign, in a caller that believes every site's datacenters."""
        everybody = b"".join(folder.public() for folder in self.folders.values())
        return self.authority(site).issue(identity)._replace(ca=everybody)

    def credentials(self, site, holder):
        return Credentials(*((self[site].path / holder / name).read_bytes() for name in FILES))

    async def taken_up(self):
        def is_current(name, server):
            site = self.tree.topology.site_of(name)
            return server.tls.trust == (self.credentials(site, f"datacenters/{name}"), self[site].sites())

        await eventually(lambda: all(is_current(*entry) for entry in self.tree.servers.items()))

    async def logged(self, name, text):
        def said():
            records = (record.fields for record in self._caplog.records if hasattr(record, "fields"))
            return any(fields["datacenter"] == name and text in str(fields) for fields in records)

        await eventually(said)

    def link_failures(self):
        return sum(server.metrics.link_failures.total() for server in self.tree.servers.values())
