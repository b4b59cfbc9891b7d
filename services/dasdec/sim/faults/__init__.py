"""The fault simulator. One seed draws a tree, its traffic and its faults, and always gives the same run."""

from dasdec.sim.faults.run import RARE_PATHS, SeedResult, run_seed

__all__ = ["RARE_PATHS", "SeedResult", "run_seed"]
