"""Callers' requests: admission control, one table of pending calls, forwarding, and handling at the PoA."""
