"""Sends a trace to a live cluster as its users would, and judges what the cluster does."""

from dasdec.replay.access import ClusterAccess, local_access, remote_access
from dasdec.replay.report import ReplayReport
from dasdec.replay.run import Progress, replay

__all__ = ["ClusterAccess", "Progress", "ReplayReport", "local_access", "remote_access", "replay"]
