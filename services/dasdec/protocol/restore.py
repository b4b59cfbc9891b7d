"""Rebuilds a datacenter from its stored rows, which may date from an earlier shape of the topology."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from dasdec.protocol.output import ClaimRow, DrainRow, HostedRow, Row, RowKey, RunRow, UserRow

if TYPE_CHECKING:
    from dasdec.protocol.datacenter import Datacenter


def restore(datacenter: Datacenter, rows: Iterable[Row]) -> None:
    """A row that the topology no longer allows is deleted. If it was a copy, its PoA finds out and seeks again."""
    site, ledger = datacenter.site, datacenter.ledger
    outdated: list[RowKey] = []
    users, claims, runs = [], [], []
    for row in rows:
        match row:
            case DrainRow():
                ledger.draining = True
            case HostedRow(request, generation):
                if request.service_class in ledger.cpu and request.poa in site.poa_set:
                    ledger.place(request, generation)
                else:
                    outdated.append((HostedRow, request))
            case UserRow(request):
                if not site.children and request.service_class in ("", *site.classes):
                    users.append(row)
                else:
                    outdated.append((UserRow, (request.service,)))
            case ClaimRow(request):
                if not site.children and request.service_class in ("", *site.classes):
                    claims.append(row)
                else:
                    outdated.append((ClaimRow, (request.service, request.version)))
            case RunRow():
                if row.service_class in ledger.cpu and site.classes[row.service_class].workload:
                    runs.append(row)
                else:
                    outdated.append((RunRow, (row.run,)))
    claimed = {(claim.request.service, claim.request.version) for claim in claims}
    writes = datacenter.context.output.writes
    writes.clear()  # the copies just placed are stored already
    datacenter.workloads.restore(runs)
    for user in users:
        if user.request.service_class or (user.request.service, user.request.version) in claimed:
            datacenter.owner.restore(user)
        else:
            outdated.append((UserRow, (user.request.service,)))
    for claim in claims:
        datacenter.arrivals.restore(claim)
    writes.update(dict.fromkeys(outdated))
    datacenter.counts["outdated_rows"] += len(outdated)
