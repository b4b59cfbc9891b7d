"""A PoA's gateway: HAProxy carries a device's HTTP to its instance, and this package only decides where that is.

HAProxy looks each request's credential up in a map. On a miss it holds the request and asks here.

    haproxy.cfg, *.lua     what HAProxy does; `setup` and `proxies` fill them in, and `folder` writes them out
    runtime                commands to the running HAProxy
    routes                 the map, kept true to the PoA's users
    destinations           whether an instance is dialled, or reached by `crossings` through a tunnel
    credentials            whose a request is
    applications           which of that device's services it is for
    entry_point            answers a miss: attaches the user, and waits for its instance
    drains                 tells when an instance that has lost its route has no request under way
    pauses                 holds a user's requests while its memory crosses between sites
    metrics                what is counted
    gateway                puts these together, renews leases, and outlives HAProxy's restarts
"""

from pathlib import Path
from typing import NamedTuple


class GatewayPlace(NamedTuple):
    listen: str  # where HAProxy is to take devices' requests
    folder: Path  # that it shares with the datacenter
