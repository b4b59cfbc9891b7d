"""A PoA's records: the users attached to it, and the releases that it still remembers. An id has one at most."""

from collections.abc import Iterator
from dataclasses import dataclass

from dasdec.protocol.context import Context
from dasdec.protocol.events import Call
from dasdec.protocol.messages import (
    Claim,
    Copy,
    Door,
    Endpoint,
    Motive,
    Refused,
    Request,
    State,
    Status,
    Tombstone,
    Why,
)
from dasdec.protocol.output import UserRow

_MAX_LATELY_LEFT = 256
_MAX_UNHEARD_MOVES = 2**20  # of one service, between its PoA's last word of it and its end


@dataclass(slots=True)
class User:
    request: Request
    # Its place among the id's stays
    called_at: float  # by this PoA's own wall clock, and so good only for telling its age
    chosen: bool  # the version is this PoA's choice, and not the caller's
    released: bool = False  # it is no user now, only the memory of a release
    lenient: bool = False  # that release carried no version
    unsettled: bool = False  # its claim or handover is awaited, and all else about the id waits behind that
    settles_by: float = 0.0  # at the latest, however often its claim has to be made again
    claiming: bool = False  # a claim of its is unanswered, though it may have stopped waiting
    placing: bool = False
    raises: int = 0
    wary: bool = False  # it repeats a stay that has just left, and word of that one's copies may yet come
    from_poa: str = ""  # the caller's hint, while it may be needed
    displaced: "User | None" = None  # a release, to be remembered again if its call comes to nothing
    calls: tuple[Call, ...] = ()  # those that wait for it to be placed
    deferred: tuple[Call | Claim, ...] = ()
    newcomer: bool = False  # it is not known to have been attached before those calls, and none has been answered
    # Its host
    asked_at: float | None = None  # None once it has been placed or rejected
    patient_until: float = 0.0  # a refusal before this is not final
    host: str = ""
    generation: int = 0  # the highest seen; with a host, that of its copy
    last_host: str = ""  # outlives a handover or a loss, to tell a migration from a first placement
    state: State = State.PENDING
    reason: str = ""
    why: tuple[Why, ...] = ()
    cause: Motive = Motive.UNKNOWN  # why it came to its host or, with none, why it seeks one
    seeking: bool = False
    riding: bool = False  # its search went with its claim, and has reserved nothing
    refusal: Refused | None = None  # one that came while it was unsettled
    waiting: bool = False  # it has been refused, and waits for room
    queued: bool = False  # it is in the queues on its path, as one that waits is until its last try
    timeouts: int = 0
    # Its lease
    door: Door = Door.ABOVE  # the farthest at which its renewals are thought to come in
    renewed: bool = False
    # Its workload
    serving: Endpoint | None = None
    former_hosts: tuple[str, ...] = ()  # where instances may linger

    @property
    def copy(self) -> Copy:
        return Copy(self.request, self.host, self.generation)

    @property
    def can_raise(self) -> bool:
        """Whether its last call carried no version."""
        return self.chosen or self.lenient

    @property
    def listed(self) -> bool:
        """A user who is still to learn its class from a legacy PoA may come to nothing, so it is no rival yet."""
        return self.released or bool(self.request.service_class)

    def successor(self, version: int) -> "User":
        """The same call, with a higher version."""
        user = User(self.request._replace(version=version), self.called_at, self.chosen, self.released, self.lenient)
        user.placing, user.raises, user.from_poa = self.placing, self.raises + 1, self.from_poa
        user.calls, user.deferred, user.cause = self.calls, self.deferred, self.cause
        user.asked_at, user.patient_until = self.asked_at, self.patient_until
        user.newcomer, user.displaced = self.newcomer, self.displaced
        user.door, user.renewed, user.timeouts = self.door, self.renewed, self.timeouts
        return user

    def tombstone(self, wall_s: float) -> Tombstone:
        return Tombstone(self.request.version, max(wall_s - self.called_at, 0.0), self.chosen, self.lenient)

    def released_as(self, tombstone: Tombstone, wall_s: float) -> "User":
        """A record of that release, for this id at this PoA."""
        request = Request(self.request.service, self.request.poa, "", tombstone.version)
        return User(request, wall_s - tombstone.age_s, tombstone.chosen, released=True, lenient=tombstone.lenient)

    @classmethod
    def from_row(cls, row: UserRow) -> "User":
        """It has no host yet. Where its renewals came in is not stored, so it is taken to be anywhere."""
        user = cls(row.request, row.called_at, row.chosen, row.released, row.lenient, door=Door.ASIDE)
        user.generation, user.last_host, user.serving, user.cause = row.generation, row.host, row.serving, row.cause
        return user

    def status(self) -> Status:
        endpoint = self.serving.address if self.serving else ""
        cause = self.cause if self.host else Motive.UNKNOWN
        return Status(self.request, self.state, self.host, endpoint, self.reason, self.why, cause)

    def row(self) -> UserRow:
        rejected = self.state is State.REJECTED
        order = self.called_at, self.chosen, self.from_poa, self.released, self.lenient
        return UserRow(self.request, self.host, self.generation, rejected, self.serving, self.cause, *order)


class Users:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.attached: dict[str, User] = {}
        self.released: dict[str, User] = {}  # oldest first
        # Messages about these may still be under way. Each has the highest generation that it had seen.
        self._lately_left: dict[Request, int] = {}

    def record(self, service: str) -> User | None:
        return self.attached.get(service) or self.released.get(service)

    def record_of(self, request: Request) -> User | None:
        """The record, if it is still of that stay."""
        user = self.record(request.service)
        return user if user and user.request.version == request.version else None

    def listed(self) -> Iterator[str]:
        yield from (service for service, user in self.attached.items() if user.listed)
        yield from self.released

    def has_just_left(self, request: Request) -> bool:
        return request in self._lately_left

    def spent_generation(self, request: Request) -> int:
        """No copy of an earlier stay with this request is higher, even one that this PoA has not heard of."""
        return self._lately_left.get(request, 0) + _MAX_UNHEARD_MOVES

    def add(self, user: User) -> None:
        (self.released if user.released else self.attached)[user.request.service] = user

    def remove(self, user: User) -> None:
        service = user.request.service
        del (self.released if user.released else self.attached)[service]
        self._lately_left[user.request] = max(user.generation, self._lately_left.get(user.request, 0))
        if len(self._lately_left) > _MAX_LATELY_LEFT:
            del self._lately_left[next(iter(self._lately_left))]
        if self._context.durable:
            self._context.output.writes[UserRow, (service,)] = None

    def store(self, user: User) -> None:
        if self._context.durable:
            self._context.output.writes[UserRow, (user.request.service,)] = user.row()

    def publish(self, user: User) -> Status:
        self.store(user)
        self._context.output.notices.append(status := user.status())
        return status
