"""A PoA's record of one attached user."""

from dataclasses import dataclass

from dasdec.protocol.messages import Claim, Copy, Endpoint, Request
from dasdec.protocol.output import State, Status, UserRow, Why


@dataclass(slots=True)
class User:
    request: Request
    asked_at: float | None  # None once the call has its answer
    patient_until: float = 0.0  # a refusal before this is not final
    host: str = ""
    generation: int = 0  # the highest seen; with a host, that of its copy
    last_host: str = ""  # outlives a handover or a loss, to tell a migration from a first placement
    state: State = State.PENDING
    reason: str = ""
    why: tuple[Why, ...] = ()
    seeking: bool = False
    timeouts: int = 0
    coming_from: str = ""  # the PoA whose handover is awaited
    successor: Claim | None = None  # a claim that came while the handover was awaited
    serving: Endpoint | None = None
    former_hosts: tuple[str, ...] = ()  # where instances may linger

    @property
    def copy(self) -> Copy:
        return Copy(self.request, self.host, self.generation)

    def status(self) -> Status:
        endpoint = self.serving.address if self.serving else ""
        return Status(self.request, self.state, self.host, endpoint, self.reason, self.why)

    def row(self) -> UserRow:
        return UserRow(self.request, self.host, self.generation, self.state is State.REJECTED, self.serving)
