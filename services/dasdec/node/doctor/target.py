"""The parts of a running datacenter that an examination reads."""

import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dasdec.model.node_config import NodeConfig
from dasdec.node.api.survey import Survey
from dasdec.node.driver import Driver
from dasdec.node.links.dialling import Dialling
from dasdec.node.links.sites.handshake import SiteHandshake
from dasdec.node.links.table import Links
from dasdec.node.rpc.transport import Dialler
from dasdec.node.security.access import Access
from dasdec.node.security.tls import TlsDirectory
from dasdec.node.state.lazy_archivist import LazyArchivist
from dasdec.node.tunnel.tunnels import Tunnels

if TYPE_CHECKING:
    from dasdec.node.gateway.gateway import Gateway


@dataclass(frozen=True)
class Target:
    driver: Driver
    links: Links
    dialler: Dialler
    access: Access
    survey: Survey
    handshake: SiteHandshake
    tunnels: Tunnels
    tls: TlsDirectory | None
    runs_workloads: bool
    dialling: Dialling
    gateway: "Gateway | None"
    archivist: LazyArchivist
    started_at: float = field(default_factory=time.time)
    lost_at: dict[str, float] = field(default_factory=dict)  # when each link last went down

    def __post_init__(self) -> None:
        self.links.on_down.append(lambda neighbour: self.lost_at.update({neighbour: time.time()}))

    @property
    def config(self) -> NodeConfig:
        return self.driver.config

    @property
    def name(self) -> str:
        return self.config.local.name
