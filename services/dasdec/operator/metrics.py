"""Tells Prometheus which datacenters should exist. It cannot miss by itself one that has no pod to scrape."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.metrics_core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dasdec.node.rpc.transport import cannot_listen, split_address
from dasdec.operator.transition import TreeStage


class Metrics(Collector):
    def __init__(self) -> None:
        self._expected: dict[str, list[str]] = {}  # this site's datacenters, by topology

    def observe(self, event: Mapping[str, Any]) -> None:
        """Takes a watch's event about a topology. What runs counts, and not a spec that may have been refused."""
        name, running = event["object"]["metadata"]["name"], event["object"].get("status", {}).get("running")
        if event["type"] == "DELETED":
            self._expected.pop(name, None)
        else:
            self._expected[name] = list(TreeStage.from_record(name, running).own) if running else []

    def collect(self) -> list[Metric]:
        topologies = self._expected.copy()  # this is the HTTP server's thread
        expected = GaugeMetricFamily(
            "dasdec_datacenter_expected", "1 for each datacenter that should run.", labels=["topology", "datacenter"]
        )
        for topology, datacenters in topologies.items():
            for datacenter in datacenters:
                expected.add_metric([topology, datacenter], 1)
        return [expected, GaugeMetricFamily("dasdec_topologies", "Those that the operator keeps.", len(topologies))]

    @contextmanager
    def serving(self, listen: str) -> Iterator[int]:
        """Gives the port."""
        registry = CollectorRegistry()
        registry.register(self)
        host, port = split_address(listen)
        try:
            server, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise cannot_listen(listen, error) from None
        with server:
            try:
                yield server.server_port
            finally:
                server.shutdown()
