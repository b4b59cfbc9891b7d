"""Stored rows that the topology cannot explain. They take no room and serve nobody, and stay in the store."""

from dasdec.model.local_config import LocalConfig
from dasdec.protocol.context import Context
from dasdec.protocol.messages import Request
from dasdec.protocol.output import HostedRow, RowKey, UserRow, key_of

AsideRow = HostedRow | UserRow


def missing_for_user(local: LocalConfig, request: Request) -> str:
    """What that configuration lacks for the user to be attached there, or nothing."""
    if request.poa not in local.poa_set:
        return f"the PoA {request.poa}"
    if request.service_class and request.service_class not in local.classes:
        return f"the class {request.service_class}"
    return ""


def missing_for_copy(local: LocalConfig, request: Request, host: str) -> str:
    """Likewise for its service to be on `host`, which is that datacenter or was above it."""
    if missing := missing_for_user(local, request):
        return missing
    level = local.level if host == local.name else local.ancestors.get(host)
    if level is None:
        return f"the host {host}"
    if level >= len(local.classes[request.service_class].cpu):
        return f"the class {request.service_class} on {host}"
    return ""


def missing_for(local: LocalConfig, row: AsideRow) -> str:
    if isinstance(row, HostedRow):
        return missing_for_copy(local, row.request, local.name)
    return missing_for_user(local, row.request)


class Aside:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.rows: dict[RowKey, AsideRow] = {}

    @property
    def user_count(self) -> int:
        return len({row.request.service for row in self.rows.values()})

    @property
    def missing(self) -> list[str]:
        """What the topology would need for all of them to come back."""
        return sorted({missing_for(self._context.local, row) for row in self.rows.values()})

    def has_user(self, request: Request) -> bool:
        row = self.rows.get((UserRow, (request.service,)))
        return row is not None and row.request == request

    def keep(self, row: AsideRow) -> None:
        self.rows[key_of(row)] = row

    def take_explained(self) -> list[AsideRow]:
        """Those that the configuration now explains."""
        local = self._context.local
        back = [row for row in self.rows.values() if not missing_for(local, row)]
        for row in back:
            del self.rows[key_of(row)]
        return back

    def forget_replaced(self) -> bool:
        """A row that is written or deleted takes the place of the one kept here. Says whether a user's was."""
        writes = self._context.output.writes
        gone = [self.rows.pop(key) for key, row in writes.items() if key in self.rows and row != self.rows[key]]
        return any(isinstance(row, UserRow) for row in gone)

    def discard(self) -> None:
        """They go from here with the next output."""
        self._context.output.writes.update(dict.fromkeys(self.rows))
