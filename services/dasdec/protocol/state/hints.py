"""The copies that ancestors hold for users beneath, as word of each passed by. They may be stale."""

from collections.abc import Callable, Iterable, Iterator

from dasdec.protocol.context import Context
from dasdec.protocol.messages import INCARNATIONS, Copy, Request

# A copy of this generation is not traded again until its user moves, so trading ends even if prices mislead it.
MAX_GENERATION = 8

Shelf = tuple[str, int]  # a class, and the level of its host

# There may be one for every user beneath, so each is packed into an integer. From the lowest bits up: its shelf,
# whether it is pinned, its generation (capped), its PoA, its incarnation, and its version.
_PINNED, _GENERATION_AT, _POA_AT, _INCARNATION_AT = 1 << 16, 17, 21, 45
_VERSION_AT = _INCARNATION_AT + (INCARNATIONS - 1).bit_length()
_SHELF_MASK, _GENERATION_MASK, _POA_MASK = _PINNED - 1, 0xF, 0xFFFFFF
_UNTRADABLE = _PINNED | MAX_GENERATION << _GENERATION_AT


class Hints:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._index()

    def _index(self) -> None:
        context = self._context
        local = self._local = context.local
        self._hosts = [(name, host) for name in local.classes for host in local.ancestors]
        self._shelf_of = {pair: index for index, pair in enumerate(self._hosts)}
        self._index_of = {(name, local.ancestors[host]): index for (name, host), index in self._shelf_of.items()}
        self._poa_index = {poa: index for index, poa in enumerate(local.poas)}
        self._hints: dict[str, int] = {}  # oldest first
        self._tradable = [0] * len(self._hosts)
        self._priced: set[int] = set()
        self._for_claims = context.variant.search_with_claim and bool(local.children)
        self.changed = False  # a priced shelf has become empty, or has ceased to be

    def __len__(self) -> int:
        return len(self._hints)

    def take_config(self) -> list[Copy]:
        """Shelves and PoAs are numbered anew, so it forgets every hint. Returns those that are to be noted again."""
        copies = [copy for copy in self.copies() if copy.request.poa in self._context.local.poa_set]
        self._index()
        return copies

    def copies(self) -> Iterator[Copy]:
        return (self._unpack(service, hint) for service, hint in self._hints.items())

    def price(self, shelves: Iterable[Shelf]) -> None:
        self._priced = {self._index_of[shelf] for shelf in shelves}

    def level_of(self, service: str) -> int | None:
        hint = self._hints.get(service)
        return None if hint is None else self._local.ancestors[self._hosts[hint & _SHELF_MASK][1]]

    def has_tradable(self, shelf: Shelf) -> bool:
        return self._tradable[self._index_of[shelf]] > 0

    def tradable(self, shelf: Shelf) -> Iterator[Copy]:
        """Oldest first: a user who has stayed long is least likely to outrun a low host."""
        index, mask = self._index_of[shelf], _SHELF_MASK | _UNTRADABLE
        return (self._unpack(service, hint) for service, hint in self._hints.items() if hint & mask == index)

    def note(self, copy: Copy) -> None:
        if not (self._for_claims or self._priced):
            return
        (service, poa, service_class, version, pinned, incarnation), host, generation = copy
        generation = min(generation, MAX_GENERATION)
        if (old := self._hints.get(service)) is not None:
            # The generation is compared uncapped, or a hint at the cap would never follow its service again.
            if old >> _VERSION_AT > version or (
                _is_of(old, copy.request) and old >> _GENERATION_AT & _GENERATION_MASK >= copy.generation
            ):
                return
            self._drop(service)
        index = self._shelf_of.get((service_class, host))  # an inventory may list a class that only others have
        if index is not None and (self._for_claims or index in self._priced):
            hint = index | pinned * _PINNED | generation << _GENERATION_AT | self._poa_index[poa] << _POA_AT
            self._hints[service] = hint | incarnation << _INCARNATION_AT | version << _VERSION_AT
            self._count(hint, 1)

    def forget(self, request: Request) -> None:
        hint = self._hints.get(request.service)
        if hint is not None and _is_of(hint, request):
            self._drop(request.service)

    def forget_copy(self, copy: Copy) -> None:
        if (hint := self._hints.get(copy.request.service)) is not None:
            request, host, generation = self._unpack(copy.request.service, hint)
            if (request, host) == copy[:2] and generation <= copy.generation:
                self._drop(request.service)

    def forget_before(self, copy: Copy) -> None:
        """That copy, which is not above, has replaced any of a lower generation."""
        hint = self._hints.get(copy.request.service)
        if hint is not None and hint >> _GENERATION_AT & _GENERATION_MASK < copy.generation:
            self.forget(copy.request)

    def forget_beneath(self, branch: str) -> None:
        self._forget_where(lambda copy: self._local.is_within(copy.request.poa, branch))

    def forget_above(self, level: int) -> None:
        self._forget_where(lambda copy: self._local.ancestors[copy.host] > level)

    def _forget_where(self, stale: Callable[[Copy], bool]) -> None:
        for service in [service for service, hint in self._hints.items() if stale(self._unpack(service, hint))]:
            self._drop(service)

    def _drop(self, service: str) -> None:
        self._count(self._hints.pop(service), -1)

    def _count(self, hint: int, change: int) -> None:
        if not hint & _UNTRADABLE:
            index = hint & _SHELF_MASK
            before = self._tradable[index]
            self._tradable[index] = before + change
            if not (before and before + change) and index in self._priced:
                self.changed = True

    def _unpack(self, service: str, hint: int) -> Copy:
        service_class, host = self._hosts[hint & _SHELF_MASK]
        poa = self._local.poas[hint >> _POA_AT & _POA_MASK]
        version, incarnation = divmod(hint >> _INCARNATION_AT, INCARNATIONS)
        request = Request(service, poa, service_class, version, bool(hint & _PINNED), incarnation)
        return Copy(request, host, hint >> _GENERATION_AT & _GENERATION_MASK)


def _is_of(hint: int, request: Request) -> bool:
    return hint >> _INCARNATION_AT == request.version * INCARNATIONS + request.incarnation
