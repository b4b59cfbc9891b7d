"""`make bench`: measures each figure in docs/internals/benchmarks.md, and prints it beside its target."""
