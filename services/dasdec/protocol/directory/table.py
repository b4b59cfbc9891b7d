"""Which children lead to a record of each id. It mirrors what they have said since their links came up."""

from collections.abc import Iterable, Iterator


class Directory:
    """An id has one way, but for a moment during a handover, and after a cut until one of its records has won."""

    def __init__(self, children: Iterable[str]) -> None:
        self._ways: dict[str, tuple[str, ...]] = {}  # the oldest way first
        self.reconfigure(children)

    def reconfigure(self, children: Iterable[str]) -> None:
        self._only = {child: (child,) for child in children}  # shared, so that an id costs no more than its key

    def __len__(self) -> int:
        return len(self._ways)

    def __iter__(self) -> Iterator[str]:
        return iter(self._ways)

    def ways(self, service: str) -> tuple[str, ...]:
        return self._ways.get(service, ())

    def add(self, service: str, child: str) -> tuple[str, ...]:
        """Returns the ways that there were."""
        ways = self._ways.get(service, ())
        if child not in ways:
            self._ways[service] = (*ways, child) if ways else self._only[child]
        return ways

    def remove(self, service: str, child: str) -> bool:
        """Says whether that was the id's last way."""
        ways = self._ways.get(service, ())
        if child not in ways:
            return False
        if len(ways) == 1:
            del self._ways[service]
            return True
        rest = [way for way in ways if way != child]
        self._ways[service] = self._only[rest[0]] if len(rest) == 1 else tuple(rest)
        return False

    def beneath(self, child: str) -> list[str]:
        return [service for service, ways in self._ways.items() if child in ways]
