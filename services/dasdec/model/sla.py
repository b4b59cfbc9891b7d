"""From a latency budget to the CPU that a service needs at each level (the paper's GFA)."""

from collections.abc import Sequence

_ROUNDING_MS = 1e-9


def least_cpu(loads: Sequence[int], budget_ms: float, max_cpu: int) -> int | None:
    """The least CPU with which a chain of queueing stages answers within the budget, or None past `max_cpu`.

    A stage delays by 1 / (cpu - load) ms. That is convex, so a unit always helps most where the spare CPU is least.
    """
    spare = [1] * len(loads)
    for total in range(sum(loads) + len(loads), max_cpu + 1):
        if sum(1 / units for units in spare) <= budget_ms + _ROUNDING_MS:
            return total
        spare[spare.index(min(spare))] += 1
    return None


def cpu_by_level(loads: Sequence[int], budget_ms: float, level_ms: float, max_cpu: int, levels: int) -> list[int]:
    """The CPU at each level from the PoA up, as far as the budget reaches."""
    needs = []
    for level in range(levels):
        cpu = least_cpu(loads, budget_ms - level * level_ms, max_cpu)
        if cpu is None:
            break
        needs.append(cpu)
    return needs
