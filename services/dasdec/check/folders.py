"""Promise 14, stated over what instances find in their folders and write there.

A folder's contents stand for its last write, which is a number. So two folders are alike if their numbers are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from dasdec.check.promises import Breach, Promise

EMPTY, TORN = 0, -1


@dataclass(slots=True)
class Lineage:
    owner: str
    contents: int  # after its last write
    writer: str = ""  # the instance that has it open
    announced: bool = False  # a status has said that it is new or restored


def _breach(detail: str) -> Breach:
    return Breach(Promise.STATE_FOLLOWS, detail)


class Witness:
    """It is told of every opening, write and closing, in the order in which they happen."""

    def __init__(self) -> None:
        self.lineages: dict[int, Lineage] = {}
        self._writers: dict[tuple[int, int], str] = {}  # by epoch
        self._owners = [""]  # by write

    def newest(self, owner: str) -> int:
        return max((number for number, lineage in self.lineages.items() if lineage.owner == owner), default=0)

    def open(self, instance: str, owner: str, epoch: tuple[int, int], found: int, data: str) -> Iterator[Breach]:
        if found == TORN or self._owners[found] not in ("", owner):
            yield _breach(f"{instance} starts on a folder that is half copied, or is not {owner}'s")
        if self._writers.setdefault(epoch, instance) != instance:
            yield _breach(f"{instance} and {self._writers[epoch]} both write in epoch {epoch}")
        if (lineage := self.lineages.get(epoch[0])) is None:
            lineage = self.lineages[epoch[0]] = Lineage(owner, found)
            if data != "restored" and (data != "new" or found != EMPTY):
                yield _breach(f"{instance} begins a lineage of {owner}, and calls that {data!r}")
        if lineage.writer not in ("", instance):
            yield _breach(f"{instance} opens the folder of {owner} while {lineage.writer} has it open")
        if found != lineage.contents:
            yield _breach(f"{instance} starts on write {found} of {owner}, and the last was {lineage.contents}")
        lineage.writer = instance

    def write(self, lineage: int) -> int:
        self._owners.append(self.lineages[lineage].owner)
        self.lineages[lineage].contents = len(self._owners) - 1
        return self.lineages[lineage].contents

    def close(self, lineage: int) -> None:
        self.lineages[lineage].writer = ""

    def announce(self, number: int, data: str) -> None:
        """A status says that of the data of an instance of that lineage."""
        self.lineages[number].announced |= data in ("new", "restored")

    def route(self, number: int) -> Iterator[Breach]:
        """A PoA gives its user an instance of that lineage."""
        if not (lineage := self.lineages[number]).announced:
            yield _breach(f"{lineage.owner} is given an empty or older folder, and is not told")

    def saved(self, number: int, archived: int | None) -> Iterator[Breach]:
        """In a tree that has been still for a while, for a lineage whose last write no lost disk has taken."""
        lineage = self.lineages[number]
        if archived != lineage.contents:
            yield _breach(f"the archive has write {archived} of {lineage.owner}, and the last was {lineage.contents}")
