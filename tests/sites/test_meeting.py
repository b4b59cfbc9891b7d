"""Where sites meet: real servers on loopback, each site from its own document and with its own identity."""

import copy
import logging
from collections import defaultdict

import pytest
from grpc import StatusCode
from tests.node.calls import hello, place
from tests.node.tree import SPEC, Tree, eventually, failure

from dasdec.client import Client
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node import limits
from dasdec.node.certificates import issue_all
from dasdec.node.links.sites import terms
from dasdec.v1 import placement_pb2 as pb
from dasdec.v1.sites_pb2 import Branch, BranchMember

CLOUD = {"name": "cloud", "site": "core", "level": 3}
REGION = {"name": "region", "parent": "cloud", "level": 2}
NORTH = {"name": "north", "parent": "region", "site": "north"}
SOUTH = {"name": "south", "parent": "cloud", "site": "south"}
CLASSES = [*SPEC["serviceClasses"][:2], {"name": "any", "cpu": [1] * 4, "cost": [900, 500, 300, 1]}]
NEW_CLASS = {"name": "new", "cpu": [1] * 4, "cost": [900, 500, 300, 1]}
LISTINGS = {
    "core": [CLOUD, REGION, NORTH, SOUTH],
    "north": [CLOUD, REGION, NORTH, {"name": "n1", "parent": "north"}],
    "south": [CLOUD, SOUTH, {"name": "s1", "parent": "south"}],
}


class Sites(Tree):
    def __init__(self, directory):
        super().__init__(directory)
        shared = {"serviceClasses": CLASSES, "allowPlaintextBetweenSites": True}
        self.documents = {
            site: copy.deepcopy({"site": site, "datacenters": listing, **shared}) for site, listing in LISTINGS.items()
        }
        self.names = dict.fromkeys(self.documents, "city")
        self.addresses = defaultdict(lambda: "127.0.0.1:0")

    def entry(self, site, name):
        return next(entry for entry in self.documents[site]["datacenters"] if entry["name"] == name)

    def add(self, site, name, parent, /, **fields):
        self.documents[site]["datacenters"].append({"name": name, "parent": parent, **fields})

    def _own(self, site):
        topology = Topology.from_spec(self.documents[site], self.names[site])
        return {name: topology for name in topology.level if topology.site_of(name) == site}

    def config(self, name):
        site, topology = next((site, own[name]) for site in self.documents if name in (own := self._own(site)))
        local = topology.local_config(name)
        addresses = {local.parent: self.addresses[local.parent]} if local.parent else {}
        return topology.with_sites(NodeConfig(topology.name, f"uid-of-{site}", local, addresses))

    async def apply(self, *sites):
        """As each site's operator would: what runs takes the new document, and what is new starts."""
        for site in sites or self.documents:
            for name in self._own(site):
                if name in self.servers:
                    await self[name].reconfigure(self.config(name))
                else:
                    await self.start(name)

    async def check(self, **users):
        own = [self.entry(site, name) for site in self.documents for name in self._own(site)]
        classes = self.documents["core"]["serviceClasses"]
        self.topology = Topology.from_spec({"datacenters": own, "serviceClasses": classes})
        await eventually(lambda: set(self["cloud"].config.local.poas) == set(self.topology.poas))
        await super().check(**users)

    async def refused(self, parent, child):
        """The reason and the words, once both ends give the same."""

        def agreed():
            above = [(r.reason, r.detail) for r in self[parent].handshake.refusals() if r.neighbour == child]
            below = [(r.reason, r.detail) for r in self[child].handshake.refusals() if r.neighbour == parent]
            return above == below and above

        (found,) = await eventually(agreed)
        assert child not in self[parent].links.sessions
        return found

    async def place(self, service, poa, kind="any", at="cloud"):
        return (await self.placement(at).Place(place(service, poa, kind))).placement.datacenter


@pytest.fixture
async def sites(tmp_path):
    sites = Sites(tmp_path)
    yield sites
    await sites.close()


async def test_the_root_learns_what_lies_beneath_other_sites_through_its_own(sites):
    await sites.apply()
    await sites.check()
    assert sites["cloud"].config.sites["n1"] == "north"
    assert await sites.place("u", "n1") == "cloud"
    await sites.placement("s1").Move(pb.MoveRequest(service="u", poa="s1"))
    await sites.check(u=("s1", "any"))


async def test_an_edge_adds_a_poa_and_a_site_beneath_it_and_no_other_document_changes(sites):
    await sites.apply()
    await sites.check()
    await sites.place("u", "n1")
    untouched = sites["cloud"].links.sessions["south"]
    sites.add("north", "n2", "north")
    sites.add("north", "campus", "north", site="campus")
    sites.documents["campus"] = copy.deepcopy(sites.documents["north"]) | {"site": "campus"}
    sites.names["campus"] = "city"
    await sites.apply("north", "campus")
    await sites.check(u=("n1", "any"))
    assert [await sites.place(poa, poa) for poa in ("n2", "campus")] == ["cloud", "cloud"]
    await sites.check(u=("n1", "any"), n2=("n2", "any"), campus=("campus", "any"))
    assert sites["cloud"].links.sessions["south"] is untouched


async def test_a_sites_own_word_outranks_what_another_document_lists_of_it(sites):
    sites.add("core", "gone", "south")
    await sites.apply()
    await sites.check()
    assert "gone" not in sites["cloud"].config.sites


async def test_what_was_learned_outlasts_a_restart_while_the_child_is_away(sites):
    await sites.apply()
    await sites.check()
    await sites.place("u", "n1")
    await sites.stop("n1", "north", "region", "cloud")
    await sites.apply("core")
    await eventually(lambda: "region" in sites["cloud"].links.sessions)
    assert "n1" in sites["cloud"].config.local.poas
    assert sites["cloud"].driver.core.service_counts()["any", "placed"] == 1
    await sites.apply("north")
    await sites.check(u=("n1", "any"))


async def test_a_poa_that_was_removed_during_a_cut_is_forgotten_with_what_was_held_for_it(sites):
    sites.add("south", "s2", "south")
    await sites.apply()
    await sites.check()
    assert await sites.place("u", "s2") == "cloud"
    await sites.stop("cloud")
    await sites.placement("s2").Release(pb.ReleaseRequest(service="u"))
    await sites.stop("s2", "south")
    sites.documents["south"]["datacenters"].pop()
    await sites.apply()
    await sites.check()
    assert sites["cloud"].driver.core.available_cpu == sites["cloud"].config.local.capacity


async def test_a_damaged_record_of_it_is_learned_again_and_no_user_is_lost(sites, caplog):
    await sites.apply()
    await sites.check()
    await sites.place("u", "s1")
    await sites.stop("cloud")
    (sites.directory / "cloud/branches.json").write_text('{"south": {"south": [["s1"')
    await sites.apply("core")
    await sites.check(u=("s1", "any"))
    assert sites["cloud"].driver.core.service_counts()["any", "placed"] == 1
    assert "other sites' shapes are forgotten until they link again" in caplog.messages


def change_class(**fields):
    return lambda sites: sites.documents["south"]["serviceClasses"][1].update(fields)


def change(**fields):
    return lambda sites: sites.documents["south"].update(fields)


def change_entry(name, **fields):
    return lambda sites: sites.entry("south", name).update(fields)


def rename_site(sites):
    sites.entry("south", "south")["site"] = "east"
    sites.documents["east"], sites.names["east"] = sites.documents.pop("south") | {"site": "east"}, "city"


def put_a_root_above(sites):
    sites.entry("south", "cloud")["parent"] = "sky"
    sites.add("south", "sky", None, site="core")


@pytest.mark.parametrize(
    ("mistake", "reason", "words"),
    [
        (change_class(cpu=[1, 2]), "classes", "cpu of the class mid is [1, 1] for cloud and [1, 2] for south"),
        (change_class(cost=[9, 4.5]), "classes", "cost of the class mid is [9, 5] for cloud and [9, 4.5] for south"),
        (change_class(priority=-3), "classes", "priority of the class mid is 0 for cloud and -3 for south"),
        (change_class(trades=False), "classes", "trades of the class mid is true for cloud and false for south"),
        (
            change_class(workload={"command": ["app"], "state": {}}),
            "classes",
            "state of the class mid is absent for cloud and given for south",
        ),
        (change_class(resources={"memory": "1Gi"}), "classes", "is {} for cloud and {memory: 1Gi} for south"),
        (change_class(name="middle"), "classes", "the class mid is open for cloud and missing for south; the class mi"),
        (change(serviceClasses=[*CLASSES, NEW_CLASS]), "classes", "class new is missing for cloud and open for south"),
        (change(migrationCost=5), "settings", "migrationCost is 600 for cloud and 5 for south"),
        (change(protocol={"lease": "1m"}), "settings", "protocol.lease is 0s for cloud and 60s for south"),
        (change(protocol={"algorithm": "dasdec-paper"}), "settings", "is dasdec for cloud and dasdec-paper for south"),
        (
            change_entry("cloud", level=None),
            "shape",
            "the level of cloud is 3 for cloud and 2 for south; each counts levels",
        ),
        (change_entry("cloud", site="hub"), "shape", "the site of cloud is core for cloud and hub for south"),
        (change_entry("cloud", site="south"), "shape", "the site of cloud is core for cloud and south for south"),
        (rename_site, "shape", "the site of south is south for cloud and east for south"),
        (put_a_root_above, "shape", "to the root is cloud for cloud and cloud -> sky for south"),
        (lambda sites: sites.names.update(south="town"), "topology", "name is city for cloud and town for south"),
        (lambda sites: sites.documents["core"]["datacenters"].pop(), "shape", "cloud does not list south as its child"),
        (
            lambda sites: sites.add("south", "region", "south"),
            "shape",
            "region is already a datacenter of the site core",
        ),
    ],
)
async def test_both_ends_name_a_difference(sites, mistake, reason, words):
    mistake(sites)
    for name in ("cloud", "south"):
        await sites.start(name, identity="city")  # as `dasdec node` has it
    found, detail = await sites.refused("cloud", "south")
    assert (found, words in detail) == (reason, True), detail


async def test_both_ends_name_an_unlisted_child_under_tls_too(sites, tmp_path):
    issue_all(tmp_path / "tls", "city", ["cloud", "south"])
    sites._tls_dir = tmp_path / "tls"
    sites.documents["core"]["datacenters"].pop()
    await sites.start("cloud", "south")
    assert await sites.refused("cloud", "south") == ("shape", "the document of cloud does not list south as its child")


async def test_what_is_each_sites_own_may_differ(sites):
    for site, program in (("core", "a"), ("north", "b"), ("south", "c")):
        sites.documents[site]["serviceClasses"].append(NEW_CLASS | {"workload": {"command": [program]}})
    sites.documents["south"] |= {"leafCpu": 7, "cpuUnit": "1m", "protocol": {"hostGrace": "5s"}}
    await sites.apply()
    await sites.settled()


async def test_a_difference_that_arises_later_shows_at_both_ends_until_it_is_mended(sites, caplog):
    await sites.apply()
    await sites.check()
    await sites.place("u", "s1")
    sites.documents["core"]["migrationCost"] = 5
    await sites.apply("core")
    _, detail = await sites.refused("cloud", "south")
    assert await sites.place("v", "s1", "mid", at="south") == "south"

    for end, other in (("cloud", "south"), ("south", "cloud")):
        async with Client(sites.addresses[end]) as client:
            status = await client.datacenter()
        assert [(r.neighbour, r.reason, r.detail) for r in status.link_refusals] == [(other, "settings", detail)]
        readings = [reading for read in sites[end].metrics.readers for reading in read()]
        assert ("link_refused", {"neighbour": other, "reason": "settings"}, 1) in readings
        logged = [r for r in caplog.records if r.getMessage() == "link refused" and r.fields["datacenter"] == end]
        assert [(r.levelno, r.fields["error"]) for r in logged] == [(logging.WARNING, detail)]

    for document in sites.documents.values():
        document["migrationCost"] = 5
    await sites.apply()
    await sites.check(u=("s1", "any"), v=("s1", "mid"))
    assert not any(server.handshake.refusals() for server in sites.servers.values())


@pytest.mark.parametrize("order", [("core", "north", "south"), ("south", "north", "core")])
async def test_a_class_that_is_closed_at_first_is_added_with_no_link_refused(sites, order, caplog):
    await sites.apply()
    await sites.check()
    await sites.place("u", "n1")
    for closed in (True, False):
        for site in order:
            sites.documents[site]["serviceClasses"] = [*CLASSES, NEW_CLASS | {"closed": closed}]
            await sites.apply(site)
            await sites.check(u=("n1", "any"))
        if closed:
            code, words = await failure(sites.placement().Place(place("v", "s1", "new")))
            assert (code, words) == (StatusCode.FAILED_PRECONDITION, "the class new is closed to new users")
    assert await sites.place("v", "s1", "new") == "cloud"
    assert "link refused" not in caplog.messages


async def test_a_site_cannot_take_a_name_that_another_has(sites):
    await sites.apply()
    await sites.check()
    sites.add("south", "n1", "south")
    await sites["south"].reconfigure(sites.config("south"))
    _, detail = await sites.refused("cloud", "south")
    assert (
        detail == "the site south lists n1 beneath south, but for cloud, n1 is already a datacenter of the site north"
    )
    assert sites["cloud"].config.local.routes["n1"] == "region"

    sites.add("core", "s1", "cloud")
    with pytest.raises(InputError, match="the site south lists s1 beneath south"):
        await sites["cloud"].reconfigure(sites.config("cloud"))


async def test_a_level_that_leaves_no_room_for_another_site_is_not_taken(sites):
    await sites.apply()
    await sites.check()
    del sites.entry("core", "region")["level"]
    with pytest.raises(InputError, match="region would be at level 1, but the site north has n1 2 levels beneath it"):
        await sites["region"].reconfigure(sites.config("region"))
    assert "north" in sites["region"].links.sessions


async def test_a_clash_further_down_costs_no_link_and_ends_when_the_name_is_free(sites):
    await sites.apply()
    await sites.check()
    sites.add("north", "s1", "north")
    await sites["north"].reconfigure(sites.config("north"))
    (refusal,) = await eventually(sites["cloud"].handshake.refusals)
    assert refusal.detail.endswith("s1 is already a datacenter of the site south; it is left out")
    await eventually(lambda: "north" in sites["region"].links.sessions and "region" in sites["cloud"].links.sessions)
    assert await sites.place("u", "n1") in ("n1", "north", "region", "cloud")  # the links may still be reconciling

    await sites.stop("s1")
    (sites.directory / "s1").rename(sites.directory / "souths-s1")
    sites.entry("south", "s1")["name"] = "s2"
    await sites.apply()
    await eventually(lambda: sites["cloud"].config.sites.get("s1") == "north")
    assert not sites["cloud"].handshake.refusals()


@pytest.mark.parametrize(
    "members",
    [
        [BranchMember(name="Not A Name", parent="south")],
        [BranchMember(name="a", parent="south", site="?")],
        [BranchMember(name="a", parent="cloud")],
        [BranchMember(name="a", parent="south")] * 2,
        [BranchMember(name="a", parent="b"), BranchMember(name="b", parent="a")],
        [BranchMember(name=name, parent=parent) for name, parent in (("a", "south"), ("b", "a"), ("c", "b"))],
    ],
)
async def test_a_branch_that_is_no_tree_is_refused(sites, members):
    await sites.apply("core")
    before, branch = sites["cloud"].config, Branch(top="south", members=members)
    greeting = hello("south", "cloud", "city", terms=terms.offered(sites.config("south")), branches=[branch])
    assert await sites.refusal("cloud", "Link", greeting) == StatusCode.INVALID_ARGUMENT
    assert sites["cloud"].config == before


async def test_neither_end_of_a_link_between_sites_starts_without_tls_unless_its_owner_allows_it(sites):
    await sites.apply("core")
    for site, name in (("south", "south"), ("core", "region")):
        del sites.documents[site]["allowPlaintextBetweenSites"]
        with pytest.raises(InputError, match=rf"{name} is linked to .* need TLS: .* allowPlaintextBetweenSites: true"):
            await sites.apply("south") if site == "south" else await sites[name].reconfigure(sites.config(name))
    await sites.start("s1")  # its one link is within its site


async def test_one_owners_leave_does_not_open_the_others_end(sites, tmp_path, caplog):
    issue_all(tmp_path / "tls", "city", ["cloud"])
    sites._tls_dir = tmp_path / "tls"
    await sites.start("cloud", plaintext_between_sites=False)
    sites._tls_dir = None
    await sites.apply("south")
    await eventually(lambda: "cannot reach the parent" in caplog.messages)
    assert not sites["cloud"].links.sessions


@pytest.mark.parametrize(
    ("method", "field", "about"),
    [
        ("List", "placements", lambda name: pb.Placement(poa=name)),
        ("ListDatacenters", "datacenters", lambda name: pb.Datacenter(name=name)),
        ("ListAllocations", "allocations", lambda name: pb.Allocation(datacenter=name)),
    ],
)
async def test_a_site_lists_only_its_own_datacenters(sites, monkeypatch, method, field, about):
    await sites.apply()
    await sites.check()
    request, response = getattr(pb, f"{method}Request"), getattr(pb, f"{method}Response")
    names = ["cloud", "region", "s1", "n1"]
    said = response(**{field: map(about, names)}, unreachable=names).SerializeToString()

    async def lie(_method, _request, context, *_):
        await context.write(said)

    async def listed():
        pages = getattr(sites.placement("cloud"), method)(request(subtree="north"))
        return response.FromString(b"".join([page.SerializeToString() async for page in pages]))

    monkeypatch.setattr(sites["north"]._survey, "_list", lie)
    assert await listed() == response(**{field: [about("n1")]}, unreachable=["n1"])
    said = b"\xff"
    assert await listed() == response(unreachable=["north"])


async def test_a_site_cannot_tell_a_watcher_of_another_sites_users(sites, monkeypatch):
    await sites.apply()
    await sites.check()
    own, theirs = (pb.Placement(service="u", poa=poa, endpoint="127.0.0.1:1") for poa in ("n1", "s1"))
    updates = [
        pb.Update(poa="s1", reset=True),
        pb.Update(unreachable=["south"]),
        pb.Update(poa="n1", placements=[theirs, own]),
    ]
    said = pb.WatchResponse(updates=updates).SerializeToString()
    monkeypatch.setattr(sites["n1"].watches, "_encode", lambda *_, **__: [said])
    watch = sites.placement("cloud").Watch(pb.WatchRequest(subtree="n1"))
    assert list((await watch.read()).updates) == [pb.Update(poa="n1", placements=[own])]
    watch.cancel()


async def test_a_branch_that_could_not_be_passed_on_is_refused_and_costs_no_other_link(sites, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SHAPE_BYTES", 1000)
    await sites.apply()
    await sites.check()
    above = sites["cloud"].links.sessions["region"]
    for number in range(100):
        sites.add("north", f"more-{number}", "north")
    await sites["north"].reconfigure(sites.config("north"))
    reason, detail = await sites.refused("region", "north")
    assert (reason, "more than 1,000 bytes" in detail) == ("shape", True)
    assert sites["cloud"].links.sessions["region"] is above
    assert set(sites["region"].config.local.parents) == {"north", "n1"}
