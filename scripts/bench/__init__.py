"""`make bench`: measures each figure in docs/performance.md, and prints it beside its target."""
