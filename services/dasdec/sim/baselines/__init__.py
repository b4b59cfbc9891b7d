"""The centralised algorithms that the paper compares with, and what it takes to write another."""

from dasdec.sim.baselines.bupu import bupu
from dasdec.sim.baselines.greedy import cpvnf, first_fit, multiscaler, place_in_turn
from dasdec.sim.baselines.ledger import Ledger, Option, Policy, Service

POLICIES: dict[str, Policy] = {"bupu": bupu, "first-fit": first_fit, "cpvnf": cpvnf, "multiscaler": multiscaler}

__all__ = ["POLICIES", "Ledger", "Option", "Policy", "Service", "place_in_turn"]
