"""Runs the operator under kopf, which keeps the watches alive and answers the liveness probe.

Only kopf's plain event handlers are used. Its others keep state in annotations, and add the finalizer that would hang
`helm uninstall` once the operator is gone.
"""

import os
from contextlib import nullcontext
from typing import Any

import kopf

from dasdec.operator import crd, naming
from dasdec.operator.api import RESOURCES, Api, require_crd
from dasdec.operator.metrics import Metrics
from dasdec.operator.observed import owned_kinds
from dasdec.operator.options import Options
from dasdec.operator.reconciler import TopologyReconciler
from dasdec.operator.work_queue import WorkQueue
from dasdec.workloads.kubernetes_api import SERVICE_ACCOUNT, KubernetesApi


async def run(options: Options, health_listen: str | None, metrics_listen: str | None = None) -> None:
    # The operator calls datacenters by their Services' names, so a kubeconfig would not be enough.
    client = KubernetesApi.in_cluster("the operator", options.namespace)
    try:
        await require_crd(client)
        metrics = Metrics()
        with metrics.serving(metrics_listen) if metrics_listen else nullcontext():
            await _watch(client, options, health_listen, metrics)
    finally:
        await client.close()


async def _watch(client: KubernetesApi, options: Options, health_listen: str | None, metrics: Metrics) -> None:
    queue = WorkQueue(TopologyReconciler(Api(client), options).reconcile)
    registry = kopf.OperatorRegistry()
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True  # it would list CRDs and namespaces, which a Role cannot allow
    settings.posting.enabled = False
    # Without both, a connection that died silently would be watched for ever.
    settings.watching.server_timeout = 300
    settings.watching.client_timeout = 330

    @kopf.on.login(registry=registry)
    def log_in(**_: Any) -> kopf.ConnectionInfo:
        ca_file = SERVICE_ACCOUNT / "ca.crt"
        return kopf.ConnectionInfo(server=client.server, ca_path=str(ca_file), token=client.token())

    @kopf.on.event(crd.GROUP, crd.VERSION, crd.PLURAL, registry=registry)
    async def topology_changed(meta: kopf.Meta, event: kopf.RawEvent, **_: Any) -> None:
        queue.add(meta["name"])
        metrics.observe(event)

    async def part_changed(labels: kopf.Labels, **_: Any) -> None:
        if name := labels.get(naming.TOPOLOGY_LABEL):
            queue.add(name)

    for kind in (*owned_kinds(options), "Pod"):
        resource = RESOURCES[kind].api_version, RESOURCES[kind].plural
        kopf.on.event(*resource, id=kind, registry=registry)(part_changed)
        settings.watching.label_selectors[resource] = f"{naming.MANAGED_BY_LABEL}={naming.MANAGER}"

    @kopf.on.cleanup(registry=registry)
    async def stop(**_: Any) -> None:
        await queue.close()

    os.environ.setdefault("POD_ID", naming.MANAGER)  # or kopf looks for our uid in /etc/passwd, where it is not
    await kopf.operator(
        registry=registry,
        settings=settings,
        standalone=True,
        namespaces=[options.namespace],
        liveness_endpoint=f"http://{health_listen}/healthz" if health_listen else None,
    )
