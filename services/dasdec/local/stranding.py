"""Counts, for a whole tree at once, the users whom another topology would leave with no PoA, class or host."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from dasdec.client import Placement
from dasdec.protocol.messages import Request
from dasdec.protocol.state.aside import missing_for_copy, missing_for_user
from dasdec.protocol.tracking.reseating import describe_stranding

if TYPE_CHECKING:
    from dasdec.model.topology import Topology


def takes_away(old: "Topology", new: "Topology") -> bool:
    if not (set(old.poas) <= set(new.poas) and old.classes.keys() <= new.classes.keys()):
        return True
    return any(not set(old.reach(poa, name)) <= set(new.reach(poa, name)) for poa in old.poas for name in old.classes)


def objection(topology: "Topology", users: Iterable[Placement]) -> str:
    local_configs = {poa: topology.local_config(poa) for poa in topology.poas}

    def loss(user: Placement) -> str:
        if user.poa not in local_configs:
            return f"the PoA {user.poa}"
        local, request = local_configs[user.poa], Request(user.service, user.poa, user.service_class, user.version)
        return (
            missing_for_copy(local, request, user.datacenter) if user.datacenter else missing_for_user(local, request)
        )

    return describe_stranding((user.service, loss(user)) for user in users)
