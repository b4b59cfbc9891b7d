"""Draws a tree of datacenters, each with a bar for its load."""

import re
from collections.abc import Callable, Iterator, Sequence

from rich.console import Console
from rich.text import Text

_BAR_WIDTH = 20


def outline(top: str, children: Callable[[str], Sequence[str]], console: Console) -> Iterator[tuple[str, str]]:
    """Each datacenter from `top` down, with the guide lines that go before its name."""
    fork, corner, line = ("|- ", "`- ", "|  ") if console.options.ascii_only else ("├─ ", "└─ ", "│  ")

    def descend(name: str, indent: str) -> Iterator[tuple[str, str]]:
        below = sorted(children(name), key=_natural)
        for child in below:
            last = child == below[-1]
            yield child, indent + (corner if last else fork)
            yield from descend(child, indent + ("   " if last else line))

    yield top, ""
    yield from descend(top, "")


def load_bar(used: int, capacity: int, console: Console) -> Text:
    share = min(1.0, used / capacity) if capacity else float(used > 0)
    filled = max(round(share * _BAR_WIDTH), used > 0)
    full, empty = "#." if console.options.ascii_only else "■·"
    colour = "green" if share < 0.7 else "yellow" if share < 0.9 else "red"
    return Text.assemble((full * filled, colour), (empty * (_BAR_WIDTH - filled), "bright_black"))


def _natural(name: str) -> list[str]:
    """So that poa-10 comes after poa-9."""
    return [part.zfill(63) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
