"""One datacenter as a pure state machine: an event and the time go in; rows, messages, timers and notices come out.

Theory of operation

A user's PoA *owns* its request (`owner`). A host holds a *copy* on that PoA's behalf (`ledger`). The host is always
the PoA or one of its ancestors, so the two talk along one path, whose links deliver in order or are declared down.
Four rules keep them in step, whatever races and faults there are:

1. A host announces each copy that it makes, and the PoA releases each copy that it does not want (`results`).
2. A copy made to replace another has a higher generation. The PoA keeps the highest that it has seen, and a copy is
   given up only for a higher one. So a service can be moved by anyone, at any time, with no lock, and is never dropped.
3. A move makes a new request with a higher version. The new PoA claims the user from the old one, whose answer passes
   the host and renames or frees the copy on its way (`handover`). The claim is repeated until it is answered
   (`claims`).
4. When a link comes up, every host above it lists its copies for the PoAs beneath it (`recovery`). That repeats
   whatever rule 1 lost while it was down.

All else only decides where copies are made:

    gathering   the accumulation delay
    seek        SFS and push-up          the paper's Algorithms 1, 2 and 4
    appraisal   which offers are worth most to an ancestor
    push_down   one depth-first search   Algorithm 3
    room        when to search, when to lift a service, and when to reject
    eviction    emptying a datacenter that drains or has shrunk
    prices      what a subtree would save, or charge, for one service
    trade       optional moves that repay their cost

`workloads` and `serving` follow the copies with running instances, and no decision waits for them.
"""

from dasdec.protocol.datacenter import Datacenter

__all__ = ["Datacenter"]
