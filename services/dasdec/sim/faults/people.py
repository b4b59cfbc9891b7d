"""What one person has asked for, and so where promise 9 allows it to end up. It knows only what a caller could."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Wish:
    """To be at a PoA or, with none, to be gone."""

    number: int  # it is the version too, for a person who counts
    poa: str = ""
    service_class: str = ""


@dataclass(eq=False)
class Attempt:
    wish: Wish
    began: float
    ended: float = math.inf  # stays so if the call may yet take effect


@dataclass
class Person:
    service: str
    counts: bool  # its calls carry versions
    careless: bool  # it calls without waiting for answers, late, and more than once
    entry: str  # where it calls and renews; if empty, it calls anywhere and renews at its PoA
    wish: Wish = field(default_factory=lambda: Wish(0))
    been_at: list[str] = field(default_factory=list)
    attempts: list[Attempt] = field(default_factory=list)  # those that may be the one that wins
    open_calls: int = 0
    granted: bool = False  # its present wish has been answered
    granted_version: int = 0
    vanished: bool = False
    renewal_refused: bool = False  # for a cause that does not spare its lease
    doubtful: bool = False  # a lost disk, a lease or a very slow call has left it with no promise but to be one user

    def note_success(self, attempt: Attempt, margin_s: float) -> None:
        """Calls that ended `margin_s` before this one began have lost to it."""
        self.attempts = [other for other in self.attempts if other.ended + margin_s > attempt.began or other is attempt]

    def may_be_at(self) -> set[str] | None:
        """An empty name stands for nowhere, and None for anywhere."""
        if self.doubtful:
            return None
        if self.counts or not self.attempts:
            return {self.wish.poa}
        return {attempt.wish.poa for attempt in self.attempts}

    @property
    def certain(self) -> bool:
        return self.granted and not self.open_calls and self.may_be_at() == {self.wish.poa}
