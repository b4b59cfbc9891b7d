"""A device never says that it has left, so a user whom a gateway attached has a lease though the topology sets none."""

from tests.protocol.tree import Tree, topology_of

from dasdec.model.local_config import DEFAULT_GATEWAY_LEASE_S as LEASE_S
from dasdec.protocol.messages import Verb


def with_two_users():
    tree = Tree(topology_of("root:2 a<root:0 b<root:0", {"any": [1, 1]}))
    tree.answer("a", Verb.PLACE, "device", "a", "any", leased=True)
    tree.answer("a", Verb.PLACE, "called for", "a", "any")
    return tree


def test_only_a_gateways_user_loses_its_room_by_silence():
    tree = with_two_users()
    tree.run(LEASE_S - 1)
    assert tree["root"].available_cpu == 0
    tree.run(10)
    assert [status.request.service for status in tree["a"].statuses()] == ["called for"]
    assert tree["root"].available_cpu == 1


def test_the_lease_follows_a_user_who_is_moved_through_the_api():
    tree = with_two_users()
    for service in ("device", "called for"):
        tree.answer("b", Verb.MOVE, service, "b", "any")
    tree.run(LEASE_S + 10)
    assert [status.request.service for status in tree["b"].statuses()] == ["called for"]
