"""One datacenter as a pure state machine: an event and the time go in; rows, messages, timers and notices come out.

Theory of operation

A user's PoA *owns* its request. A host holds a *copy* on that PoA's behalf. The host is always the PoA or one of its
ancestors, so the two talk along one path, whose links deliver in order or are declared down. Seven rules keep them in
step, whatever races and faults there are:

1. Each attachment of a user has an incarnation, so a late message matches its own attachment or none (`transitions`).
2. A host announces each copy that it makes, and the PoA releases each that it does not want (`hosting`, `seeking`).
3. A copy made to replace another has a higher generation. The PoA keeps the highest that it has seen, and a copy is
   given up only for a higher one. So a service can be moved by anyone, at any time, with no lock, and is never dropped.
4. Each datacenter knows which children lead to a record of an id (`updates`). Calls follow that (`forwarding`).
5. A move makes a new request, whose claim follows the directory to the old PoA (`claims`). There the higher version
   wins (`precedence`). The answer passes the host, and renames or frees the copy on its way (`handover`).
6. An id that keeps two ways is challenged, and claimed again, until one of its records has won (`updates`).
7. When a link comes up, the child lists its ids, and every host above lists its copies for the PoAs beneath
   (`reconcile`). That repeats whatever was lost while it was down.

A call enters only as fast as the tree answers (`admission_control`), has a deadline (`pending`), and is taken back if
its caller goes (`withdrawals`). A configuration that would strand users is refused (`reconfigure`), and stored users
that it cannot explain are kept (`aside`).

The folders are roles, and each imports only those beneath it. A part is given the state and the parts that it uses.
What it has to tell a higher one is a return value or a queued event (`events`).

    datacenter    hands each event to one of the `parts`
    recovery/     restoring from the store, reconciling a link, taking a new configuration
    attachment/   a user at its PoA: its states, its claim, its host, its lease and its instance
    requests/     callers' requests: admission control, the table of pending calls, forwarding
    directory/    which child leads to an id; claims and handovers on their way
    custody/      who holds each service's folder; checkpoints, sleep and restoring
    running/      a host's workload instances, which follow its copies
    trading/      prices, and optional moves that repay their cost
    placing/      the paper: gathering, SFS, push-up, push-down; and lifts, waiting and eviction
    state/        the ledger, hints, waiters, history: data that guards its invariants and sends nothing
"""

from dasdec.protocol.datacenter import Datacenter

__all__ = ["Datacenter"]
