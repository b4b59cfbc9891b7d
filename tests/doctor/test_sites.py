"""Two sites, each with its own document and its own authority."""

import asyncio
import json
import time
from dataclasses import asdict, replace
from types import SimpleNamespace

import pytest
from tests.doctor.rig import ask, finds
from tests.node.tree import eventually
from tests.workloads.rig import python

from dasdec.doctor.report import DoctorReport
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node import limits
from dasdec.node.doctor import servicer
from dasdec.node.security.folder import SiteFolder
from dasdec.node.server import DatacenterServer

CLASSES = [{"name": "any", "cpu": [1, 1, 1], "cost": [9, 5, 1]}]
DATACENTERS = {
    "core": [
        {"name": "cloud", "site": "core", "level": 2, "cpu": 700001},
        {"name": "metro", "parent": "cloud", "site": "north"},
    ],
    "north": [
        {"name": "cloud", "site": "core", "level": 2, "address": "127.0.0.1:1"},
        {"name": "metro", "parent": "cloud", "site": "north", "cpu": 700002},
        {"name": "home", "parent": "metro", "cpu": 700003},
    ],
}
SITE_OF = {"cloud": "core", "metro": "north", "home": "north"}


class Sites:
    def __init__(self, directory):
        self.servers, self.addresses = {}, {}
        self.folders = {site: SiteFolder(directory / site) for site in DATACENTERS}
        for site, folder in self.folders.items():
            folder.issue("city", [name for name in SITE_OF if SITE_OF[name] == site])

    def enrol(self, site, *, at, admin=True):
        self.folders[at].enrol(site, self.folders[site].public(), admin=admin)

    def enrol_both(self):
        self.enrol("core", at="north")
        self.enrol("north", at="core")

    def config(self, name, **changes):
        site = SITE_OF[name]
        spec = {"site": site, "datacenters": DATACENTERS[site], "serviceClasses": CLASSES} | changes
        topology = Topology.from_spec(spec, "city")
        config = topology.with_sites(NodeConfig("city", site, topology.local_config(name), {}))
        return replace(config, addresses=self.addresses)

    async def start(self, *names, options=None, **changes):
        for name in names or SITE_OF:
            tls_dir = self.folders[SITE_OF[name]].path / "datacenters" / name
            server = DatacenterServer(self.config(name, **changes), tls_dir=tls_dir, **options or {})
            await server.start()
            self.servers[name], self.addresses[name] = server, f"127.0.0.1:{server.port}"

    def admin(self, name):
        return self.folders[SITE_OF[name]].path / "admin"

    async def finds(self, name, *expected):
        return await finds(self.addresses[name], *expected, tls_dir=self.admin(name))

    async def ask(self, name):
        return await ask(self.addresses[name], self.admin(name))


@pytest.fixture
async def sites(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TLS_POLL_S", 0.02)
    sites = Sites(tmp_path)
    yield sites
    for server in sites.servers.values():
        await server.stop()


async def test_the_doctor_leads_two_sites_through_enrolment(sites):
    await sites.start()
    await sites.finds("cloud", "ChildNeverJoined@cloud")
    (found,) = await sites.finds("metro", "CertificateUntrusted@metro")
    assert "enrol that site at this one" in found.advice
    sites.enrol("core", at="north", admin=False)
    (found,) = await sites.finds("metro", "CertificateRefused@metro")
    assert "have its owner enrol this one" in found.advice
    sites.enrol("north", at="core")
    await sites.finds("metro")

    await sites.finds("cloud")
    assert await sites.ask("cloud") == DoctorReport(examined=["cloud"], withheld=["home", "metro"])
    sites.enrol("core", at="north", admin=True)
    await eventually(lambda: all(sites.servers[name].tls.trust.may_administer("core") for name in ("metro", "home")))
    await sites.finds("cloud")
    assert await sites.ask("cloud") == DoctorReport(examined=["cloud", "home", "metro"])


async def test_sites_that_give_the_tree_different_names(sites, caplog):
    sites.enrol_both()
    await sites.start("cloud")
    sites.folders["north"].issue("town", ["metro"])
    config = replace(sites.config("metro"), topology="town")
    metro = sites.servers["metro"] = DatacenterServer(config, tls_dir=sites.folders["north"].path / "datacenters/metro")
    await metro.start()
    sites.addresses["metro"] = f"127.0.0.1:{metro.port}"
    found, _ = await sites.finds("metro", "Disagreement@metro", "ChildNeverJoined@metro")
    cloud = f"cloud at {sites.addresses['cloud']}"
    assert found.message == f"metadata.name is city in the certificate of {cloud}, and town for metro"
    assert "the same metadata.name" in found.advice
    await eventually(lambda: any("metadata.name" in str(getattr(each, "fields", "")) for each in caplog.records))


async def test_a_site_that_withholds_its_findings_still_has_its_clock_compared(sites, monkeypatch):
    sites.enrol("core", at="north", admin=False)
    sites.enrol("north", at="core")
    await sites.start()
    told = SimpleNamespace(time=time.time, time_ns=lambda: time.time_ns() + 600 * 10**9)  # what Identify answers
    monkeypatch.setattr(servicer, "time", told)
    found, _ = await sites.finds("cloud", "ClocksApart@cloud", "ClocksApart@")
    assert found.message == "the clock of metro is 10 minutes ahead of that of cloud"


@pytest.mark.parametrize(("revoker", "revoked"), [("core", "north"), ("north", "core")])
async def test_a_site_that_is_revoked(sites, revoker, revoked):
    sites.enrol_both()
    await sites.start()
    await sites.finds("cloud")
    sites.folders[revoker].revoke(revoked)
    (below,) = await sites.finds("metro", "SiteRevoked@metro")
    assert f"site {revoked}" in below.message
    assert "enrol it again where it was revoked" in below.advice
    await sites.finds("cloud", "SiteRevoked@cloud" if revoker == "core" else "ChildLost@cloud")


async def test_sites_that_disagree_on_a_class_both_name_it_and_no_capacity(sites):
    sites.enrol_both()
    await sites.start("cloud")
    await sites.start("metro", "home", serviceClasses=[CLASSES[0] | {"cpu": [1, 2, 2]}])
    for end in ("cloud", "metro"):
        (found,) = await sites.finds(end, f"Disagreement@{end}")
        assert "cpu of the class any is [1, 1, 1] for cloud and [1, 2, 2] for metro" in found.message
        assert found.advice.startswith("Make the topologies of metro and cloud agree")
        assert "70000" not in json.dumps(asdict(await sites.ask(end)))


async def test_a_child_that_its_parents_document_does_not_list(sites):
    sites.enrol_both()
    await sites.start("cloud", datacenters=[DATACENTERS["core"][0], DATACENTERS["core"][1] | {"name": "town"}])
    await sites.start("metro", "home")
    (found,) = await sites.finds("metro", "Disagreement@metro")
    assert "child" in found.message


async def test_sites_that_are_joined_with_no_path_between_their_workloads(sites):
    """A forwarder stops taking connections and keeps the link's, as a firewall does after a change of its rules."""
    forwarded = []

    async def forward(reader, writer):
        onward_reader, onward_writer = await asyncio.open_connection("127.0.0.1", sites.servers["cloud"].port)
        forwarded.extend((writer, onward_writer))
        await asyncio.gather(pump(reader, onward_writer), pump(onward_reader, writer), return_exceptions=True)

    async def pump(reader, writer):
        while data := await reader.read(2**16):
            writer.write(data)

    sites.enrol_both()
    running = {"serviceClasses": [CLASSES[0] | {"workload": {"command": python("pass")}}]}
    await sites.start("cloud", options={"run_workloads": "process"}, **running)
    forwarder = await asyncio.start_server(forward, "127.0.0.1", 0)
    port = forwarder.sockets[0].getsockname()[1]
    sites.addresses["cloud"] = f"127.0.0.1:{port}"
    await sites.start("metro", "home", options={"run_workloads": "process"}, **running)
    await eventually(lambda: "home" in sites.servers["cloud"].config.local.routes)
    await sites.servers["metro"].linked()
    forwarder.close()
    found, _ = await sites.finds("metro", "NoPathBetweenSites@home", "NothingListening@metro")
    assert found.message.startswith("home cannot open a tunnel to the workloads of cloud: ")
    assert "let the child make that connection" in found.advice

    forwarder = await asyncio.start_server(forward, "127.0.0.1", port)
    await sites.finds("metro")
    for opened in (forwarder, *forwarded):
        opened.close()
