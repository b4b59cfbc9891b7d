"""TCP connections to workload instances whose addresses cannot be proven from here, carried along the tree."""
