"""One datacenter as a pure state machine: an event and the time go in; rows, messages, timers and notices come out.

Theory of operation

A user's PoA *owns* its request. A host holds a *copy* on that PoA's behalf. The host is always the PoA or one of its
ancestors, so the two talk along one path, whose links deliver in order or are declared down. Six rules keep them in
step, whatever races and faults there are:

1. A host announces each copy that it makes, and the PoA releases each copy that it does not want (`hosting`, `owner`).
2. A copy made to replace another has a higher generation. The PoA keeps the highest that it has seen, and a copy is
   given up only for a higher one. So a service can be moved by anyone, at any time, with no lock, and is never dropped.
3. Each datacenter knows which children lead to a record of an id (`updates`). Calls follow that (`relay`).
4. A move makes a new request, whose claim follows the directory to the old PoA (`claims`). There the higher version
   wins (`precedence`). The answer passes the host, and renames or frees the copy on its way (`handover`).
5. An id that keeps two ways is challenged, and claimed again, until one of its stays has won (`updates`).
6. When a link comes up, the child lists its ids, and every host above lists its copies for the PoAs beneath
   (`recovery`). That repeats whatever was lost while it was down.

A caller's call enters only as fast as the tree answers (`gate`), and is taken back if its caller goes (`withdrawals`).
A seat that would strand users is refused (`reseating`), and stored users that it cannot explain are kept (`aside`).

The folders are roles, and each imports only those beneath it. A part is given the state and the parts that it uses.
What it has to tell a higher one is a return value or a queued event (`events`).

    datacenter   hands each event to one part; the only file that knows them all
    tracking/    where a user is: calls, the directory, claims, handovers, leases, reconciling
    running/     workload instances follow copies, and no decision waits for them
    trading/     prices, and optional moves that repay their cost
    placing/     the paper: gathering, SFS, push-up, push-down; and lifts, waiting and eviction
    state/       the ledger, users, the directory, hints, the account: data that guards its invariants and sends nothing

`running` lies beneath `tracking` because a user's status says how its instance is, so it is set before it is told.
"""

from dasdec.protocol.datacenter import Datacenter

__all__ = ["Datacenter"]
