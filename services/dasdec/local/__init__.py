"""A whole topology on one machine: real gRPC servers on loopback, many to a process."""

from dasdec.local.cluster import LocalCluster

__all__ = ["LocalCluster"]
