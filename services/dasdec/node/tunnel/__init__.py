"""TCP connections to workload instances at other sites, carried along the tree."""
