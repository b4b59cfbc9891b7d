"""What can be wrong with a tree and what to do about it, with the checks that a datacenter and its caller share."""
