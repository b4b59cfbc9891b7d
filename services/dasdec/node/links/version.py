"""The link version. Neighbours link only if they have the same one."""

REASON = "version"  # of the refusal, in a datacenter's status and metrics
