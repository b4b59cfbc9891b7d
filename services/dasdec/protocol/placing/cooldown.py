"""The rule that ends every search for room: a lift is undone only for a request that was made after it.

A search that fails keeps its moves, and a move is a change that may start another search. So without a rule, searches
could lift a service and push it down again for ever. Each search therefore carries the age of the request that it is
for, and the search for a lifted service's room inherits that age. A datacenter that has taken a lifted service since
that request was made lets no service of the same PoA and class go down. They may still be lifted higher.

Why it ends: once the last request has been made, a service that is lifted never comes down. So each service goes only
down and then only up, which is at most twice the tree's height in moves. A search is repeated only if something has
changed, so the searches end when the moves do.

A waiter gives half of its wait as its age, so that an old lift does not keep it out for good. The argument then holds
for each doubling of its wait. The doublings grow longer and the moves in each are bounded, so one of them outlasts its
moves, and nothing is left to start a search.

Only ages are sent, so no clocks need agree. They omit the time in transit, which delays the rule by no more than that.
"""

from math import inf

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Request


class Cooldown:
    def __init__(self, context: Context) -> None:
        self._context = context
        # By PoA and class, since such services can take each other's places.
        self._lifted_at: dict[tuple[str, str], float] = {}

    def start(self, lifted: Request) -> None:
        self._lifted_at[lifted.poa, lifted.service_class] = self._context.now

    def keeps_up(self, service: Request, asked_at: float) -> bool:
        """Whether a service that is placed here must not go down for a request that was made at that time."""
        return self._lifted_at.get((service.poa, service.service_class), -inf) >= asked_at
