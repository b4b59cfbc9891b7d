"""Why a parent refuses a child that has a right to call it."""

from typing import NamedTuple


class Disagreement(NamedTuple):
    reason: str
    detail: str  # it reads the same at either end
