"""Runs what a datacenter hosts: a process for each service in a local cluster, a pod on Kubernetes."""

from pathlib import Path

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.workloads.runner import DisabledRunner, Reporter, Runner

__all__ = ["Reporter", "Runner", "open_runner"]


def open_runner(kind: str | None, config: NodeConfig, data_dir: Path | None, report: Reporter) -> Runner:
    """A runner of that kind. Each is imported only here, so that a datacenter loads no library that it does not use."""
    if kind is None:
        return DisabledRunner(config, report)
    if kind == "process":
        from dasdec.workloads.processes import ProcessRunner

        return ProcessRunner(config, data_dir, report)
    if kind == "kubernetes":
        try:
            from dasdec.workloads.pods import PodRunner
        except ModuleNotFoundError as error:
            raise InputError(f"running pods needs {error.name}: install dasdec[kubernetes]") from None
        return PodRunner.in_cluster(config, report)
    raise InputError(f"workloads run as 'process' or 'kubernetes', not as {kind!r}")
