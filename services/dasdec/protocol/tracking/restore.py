"""Rebuilds a datacenter from its stored rows, which may date from an earlier shape of the topology."""

from collections.abc import Iterable

from dasdec.protocol.context import Context
from dasdec.protocol.output import ClaimRow, DrainRow, HostedRow, Row, RowKey, RunRow, UserRow
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.users import User
from dasdec.protocol.tracking.arrivals import Arrivals
from dasdec.protocol.tracking.legacy import NamedClaims
from dasdec.protocol.tracking.owner import Owner
from dasdec.protocol.tracking.stays import Stays


def restore(
    rows: Iterable[Row],
    context: Context,
    ledger: Ledger,
    workloads: Workloads,
    named: NamedClaims,
    owner: Owner,
    stays: Stays,
    arrivals: Arrivals,
) -> None:
    """A row that the topology no longer allows is deleted. If it was a copy, its PoA finds out and seeks again."""
    seat = context.seat
    outdated: list[RowKey] = []
    users, runs = [], []
    claimed: dict[tuple[str, int], ClaimRow] = {}
    for row in rows:
        match row:
            case DrainRow():
                ledger.draining = True
            case HostedRow(request, generation):
                if request.service_class in ledger.cpu and request.poa in seat.poa_set:
                    ledger.place(request, generation)
                else:
                    outdated.append((HostedRow, request))
            case UserRow(request):
                if not seat.children and request.service_class in ("", *seat.classes):
                    users.append(row)
                else:
                    outdated.append((UserRow, (request.service,)))
            case ClaimRow(request):
                if not seat.children and request.service_class in ("", *seat.classes):
                    claimed[request.service, request.version] = row
                else:
                    outdated.append((ClaimRow, (request.service, request.version)))
            case RunRow():
                if row.service_class in ledger.cpu and seat.classes[row.service_class].workload:
                    runs.append(row)
                else:
                    outdated.append((RunRow, (row.run,)))
    workloads.restore(runs)
    for claim in claimed.values():
        named.make(*claim, at_once=False)
    context.output.writes.clear()  # all that is stored already
    for row in users:
        user, claim_row = User.from_row(row), claimed.get((row.request.service, row.request.version))
        if not (user.listed or claim_row):
            outdated.append((UserRow, (row.request.service,)))
            continue
        stays.begin(user)
        if row.from_poa and not claim_row:
            named.make(row.request, row.from_poa, at_once=False)
        if claim_row and not (user.released or row.host or row.rejected):
            user.from_poa = claim_row.old_poa
            arrivals.await_answer(user)
        elif not user.released:
            owner.restore(user, row)
    context.output.writes.update(dict.fromkeys(outdated))
    context.counts["outdated_rows"] += len(outdated)
