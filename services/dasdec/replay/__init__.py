"""Sends a trace to a live cluster as its users would, and judges what the cluster does."""

from dasdec.replay.access import Access, local_access, remote_access
from dasdec.replay.report import Report
from dasdec.replay.run import Progress, replay

__all__ = ["Access", "Progress", "Report", "local_access", "remote_access", "replay"]
