"""Rebuilds a datacenter from its stored rows, which may date from an earlier shape of the topology."""

from collections.abc import Iterable

from dasdec.protocol.context import Context
from dasdec.protocol.output import ClaimRow, DrainRow, HostedRow, Row, RowKey, RunRow, UserRow
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.aside import Aside, missing_for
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
    aside: Aside,
    workloads: Workloads,
    named: NamedClaims,
    owner: Owner,
    stays: Stays,
    arrivals: Arrivals,
) -> None:
    """A user or a copy that the topology cannot explain is set aside. An instance that it cannot run is stopped."""
    local = context.local
    outdated: list[RowKey] = []
    users, runs = [], []
    claimed: dict[tuple[str, int], ClaimRow] = {}
    for row in rows:
        match row:
            case DrainRow():
                ledger.drain(on=True)
            case UserRow(request, released=True) if local.children:  # only the memory of a release
                outdated.append((UserRow, (request.service,)))
            case HostedRow() | UserRow() | ClaimRow() if missing_for(local, row):
                context.counts["set_aside"] += 1
                aside.keep(row)
            case HostedRow(request, generation):
                ledger.place(request, generation)
            case UserRow():
                users.append(row)
            case ClaimRow(request):
                claimed[request.service, request.version] = row
            case RunRow():
                if row.service_class in ledger.cpu and local.classes[row.service_class].workload:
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
