import heapq
import os
import random
from collections import Counter
from itertools import count
from math import nan

import pytest
from tests.node.lies import CLASSES, SERVICES, lie
from tests.node.tree import SPEC
from tests.wire.strategies import kinds

from dasdec.check.promises import check_datacenter
from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.node.links.vetting import Vetter
from dasdec.node.probe.dry_runs import incarnated
from dasdec.protocol import messages as m
from dasdec.protocol.datacenter import Datacenter
from dasdec.sim.faults import run_seed
from dasdec.sim.faults.links import FaultyLink
from dasdec.wire.frames import encode
from dasdec.wire.layout import lay_out

TOPOLOGY = Topology.from_spec(SPEC)
OWN, SIBLINGS, COUSINS = (m.Request("u", poa, "any", 1) for poa in ("e1", "e2", "w1"))
NEXT = COUSINS._replace(version=2)
UNKNOWN = m.ClaimProblem.UNKNOWN


@pytest.mark.parametrize(
    ("sender", "message", "complaint"),
    [
        ("e1", m.Seek(SIBLINGS, 1), "'e2' is not a PoA beneath the link"),
        ("e1", m.Seek(OWN._replace(service_class="gold"), 1), "no class 'gold'"),
        ("e1", m.Seek(OWN._replace(service=""), 1), "id is empty"),
        ("e1", m.Seek(OWN, 2**63), "too high"),
        ("e1", m.Offer(OWN, 1, "e2"), "holder is not on the request's path"),
        ("e1", m.Release(m.Copy(SIBLINGS, "east", 1)), "not a PoA beneath"),
        ("e1", m.Release(m.Copy(OWN, "west", 1)), "'west' is not above the link"),
        ("e1", m.Seek(OWN._replace(incarnation=m.INCARNATIONS), 1), "too high"),
        ("e1", m.ClaimFailed(m.Claim(OWN), m.ClaimProblem.SUPERSEDED), "no reason to cross"),
        ("e1", m.Handover(SIBLINGS, NEXT), "not a PoA beneath"),
        ("e1", m.Handover(OWN, COUSINS), "does not follow"),
        ("e1", m.Handover(OWN, NEXT, kept_by="cloud"), "kept the service"),
        ("e1", m.Claim(SIBLINGS), "no reason to cross"),
        ("e1", m.Claim(OWN._replace(service_class="")), "has no class"),
        ("e1", m.Claim(OWN._replace(service_class="low"), search=m.SearchStage.WANTED), "out of reach"),
        ("e1", m.Claim(OWN, called_at=nan), "time is out of range"),
        ("e1", m.Claim(OWN, doubt_s=-1), "time is out of range"),
        ("e1", m.Claim(OWN, tries=2000), "count is out of range"),
        ("e1", m.ClockProbe(0, nan, answer=True), "time is out of range"),
        ("e1", m.ClaimFailed(m.Claim(SIBLINGS), UNKNOWN, 0, m.Tombstone(1, nan)), "version or age is out of range"),
        ("e1", m.ClaimFailed(m.Claim(SIBLINGS), UNKNOWN, 0, m.Tombstone(2**63)), "version or age is out of range"),
        ("e1", m.Ping("e2", 0.0), "not beneath the link"),
        ("e1", m.Ask(1, m.Verb.PLACE, "u", "e2", "any", wait_s=1e9), "wait is out of range"),
        ("e1", m.Answer(1, m.Outcome.FOUND), "disagree"),
        ("e1", m.Sync("e2"), "branch is not beneath"),
        ("e1", m.Prices((m.Saving("any", nan),)), "not finite"),
        ("e1", m.Prices((), (m.Charge("mid", 2, 1.0),)), "level 2 is out of reach for the class mid"),
        ("cloud", m.Placed(m.Copy(COUSINS, "cloud", 1)), "not a PoA beneath"),
        ("cloud", m.Placed(m.Copy(OWN, "east", 1)), "'east' is not above the link"),
        ("cloud", m.Placed(m.Copy(OWN._replace(service_class="odd"), "cloud", 1)), "there is no class"),
        ("e1", m.Seek(OWN._replace(service_class="low"), 1), "out of reach"),
        ("e1", m.Release(m.Copy(SIBLINGS, "cloud", 1)), "not a PoA beneath"),
        ("cloud", m.PushDown(1, 2, 0, ()), "deficit is not positive"),
        ("cloud", m.CutOff(7), "no ancestor has level 7"),
        ("cloud", m.Report(m.Copy(OWN, "cloud", 1), "1n1", m.RunState.FAILED, "\x1b[2J"), "not printable"),
        ("cloud", m.Retire("u", "west"), "does not lie that way"),
        ("cloud", m.Lingering("u", m.Endpoint("west", "1n1", ""), 1), "not going that way"),
    ],
)
def test_a_neighbour_cannot_say_what_is_not_its_to_say(sender, message, complaint):
    with pytest.raises(InputError, match=complaint):
        Vetter(TOPOLOGY.local_config("east"), sender).check(message)


def test_an_inventory_is_heard_without_the_copies_of_a_removed_poa():
    good = m.Copy(OWN, "cloud", 1)
    inventory = m.Inventory("e1", 2, (m.Copy(OWN._replace(poa="gone"), "cloud", 1), good, m.Copy(SIBLINGS, "cloud", 1)))
    assert Vetter(TOPOLOGY.local_config("east"), "cloud").trim(inventory).copies == (good,)


def test_word_of_a_copy_passes_a_datacenter_whose_topology_has_changed_first():
    too_high, unknown = (m.Copy(OWN._replace(service_class=name), "cloud", 1) for name in ("mid", "odd"))
    elsewhere = m.Placed(m.Copy(OWN, "sky", 1))
    downward, upward = [m.Placed(too_high), elsewhere, m.Inventory("e1", 2, (too_high, unknown))], [m.Release(unknown)]
    assert Vetter(TOPOLOGY.local_config("east"), "cloud").sift(downward) == (downward, [])
    assert Vetter(TOPOLOGY.local_config("east"), "e1").sift(upward) == (upward, [])


def test_a_refused_claim_still_enters_its_id_in_the_directory():
    claim = m.Claim(OWN._replace(service_class="odd"), search=m.SearchStage.WANTED)
    heard, ((refused, _),) = Vetter(TOPOLOGY.local_config("east"), "e1").sift([claim])
    assert (heard, refused) == ([m.Listing((m.Name(OWN.service),), ())], claim)


def test_a_refused_handover_still_strikes_its_id_out_of_the_directory():
    handover = m.Handover(OWN._replace(service_class="odd"), OWN._replace(poa="e2", version=9), "", False)
    heard, ((refused, _),) = Vetter(TOPOLOGY.local_config("east"), "e1").sift([handover])
    assert (heard, refused) == ([m.Listing(gone=(m.Name(OWN.service),))], handover)


def test_a_refused_handover_still_frees_the_old_copy_but_never_a_siblings():
    vetter = Vetter(TOPOLOGY.local_config("east"), "e1")
    own, siblings = (m.Handover(old._replace(service_class="odd"), NEXT, "cloud") for old in (OWN, SIBLINGS))
    heard, _ = vetter.sift([own, siblings])
    assert [message.copy[:2] for message in heard if type(message) is m.Release] == [(own.old, "cloud")]


def lie_to(name, topology, seed, heard):
    """Every neighbour says whatever gets past the vetting, while users come and go, links flap and timers fire."""
    chance, local, order = random.Random(seed), topology.local_config(name), count()
    core, now, timers = Datacenter(local, 0.0), 0.0, []
    vetters = {neighbour: Vetter(local, neighbour) for neighbour in filter(None, (local.parent, *local.children))}
    for _ in range(150):
        sender = chance.choice(list(vetters))
        if not core.is_linked(sender):
            core.link_up(now, sender)
        elif chance.random() < 0.02:
            core.link_down(now, sender)
        elif not local.children and chance.random() < 0.2:
            verb, service, version = chance.choice(list(m.Verb)[:5]), chance.choice(SERVICES), chance.randint(0, 3)
            service_class = chance.choice([*CLASSES, ""])
            core.call(now, m.Ask(next(order), verb, service, name, service_class, version))
        else:
            kind = chance.choice(kinds(upward=sender != local.parent))
            # A neighbour has seen the incarnations of this PoA's users, so its lies can meet them.
            known = {s.request._replace(incarnation=n): s.request for s in core.statuses() for n in range(4)}
            for _ in range(30):
                try:
                    vetters[sender].check(message := incarnated(lie(kind, topology, chance), known))
                except InputError:
                    continue
                heard[kind] += 1
                core.receive(now, sender, [vetters[sender].trim(message) if kind is m.Inventory else message])
                break
        now += chance.choice([0, 0, 0.001, 0.001, 0.05, 5])
        while True:
            output = core.take_output()
            for neighbour, batch in output.messages.items():
                assert all(encode(layout, neighbour == local.parent, 1) for layout in lay_out(batch))
            for when, timer in output.timers:
                heapq.heappush(timers, (when, next(order), timer))
            if not timers or timers[0][0] > now:
                break
            core.fire(now, heapq.heappop(timers)[2])
        assert list(check_datacenter(topology, core.holdings())) == []


@pytest.mark.parametrize("algorithm", ["dasdec", "dasdec-paper"])
def test_no_lie_that_passes_crashes_the_protocol_or_breaks_capacity_or_latency(algorithm):
    classes = [entry | {"workload": {"command": ["true"]}} for entry in SPEC["serviceClasses"]]
    classes[-1]["workload"]["state"] = {}
    spec = SPEC | {"serviceClasses": classes, "migrationCost": 1, "protocol": {"algorithm": algorithm}}
    topology, heard = Topology.from_spec(spec), Counter()
    for seed in range(int(os.environ.get("DASDEC_LIE_SEEDS", 12))):
        for name in ("cloud", "east", "e1"):
            lie_to(name, topology, seed, heard)
    assert set(heard) == set(m.RPC_OF)


def test_no_honest_message_is_refused(monkeypatch):
    """One that was would be lost with the link still up, which only a change of topology repairs."""
    send, kinds = FaultyLink.send, {m.Dropped}  # which only a refusal brings

    def vet_and_send(link, sender, batch):
        if not link._world.has_changed:
            kinds.update(map(type, batch))
            assert Vetter(link._world.topology.local_config(link._other[sender]), sender).sift(batch) == (batch, [])
        send(link, sender, batch)

    monkeypatch.setattr(FaultyLink, "send", vet_and_send)
    for seed in range(1000):  # some kinds are rare
        assert run_seed(seed).failure == ""
        if seed >= 80 and kinds == set(m.RPC_OF):
            break
    assert kinds == set(m.RPC_OF)
