"""Runs each service as a pod on the datacenter's own Kubernetes nodes.

It is a small controller. One watch keeps a view of the datacenter's pods, and whenever a pod or the wish for it
changes, that name is reconciled. So a lost answer, a restart and an outage of the API need no code of their own.
"""

import asyncio
import json
import logging
import os
import socket
from collections import Counter
from collections.abc import Sequence, Set
from contextlib import suppress
from typing import Self

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.pod_names import HANDOFF_PORT, SERVICE_ANNOTATION
from dasdec.protocol.messages import Endpoint, RunState
from dasdec.protocol.output import Launch
from dasdec.workloads.kubernetes_api import PODS, ApiError, KubernetesApi, Pod
from dasdec.workloads.listeners import Proof
from dasdec.workloads.pod_addresses import PodAddresses
from dasdec.workloads.pod_manifest import (
    RUN_LABEL,
    SCRATCH_VOLUME,
    TEMPLATE_ANNOTATION,
    Nodes,
    build_pod,
    claimed_volume,
    host_labels,
    pod_name,
)
from dasdec.workloads.pod_status import (
    awaits_scratch,
    has_ended,
    held_ip,
    incarnation_of,
    ips_of,
    last_output,
    proof_of,
    run_state,
)
from dasdec.workloads.runner import Address, Reporter, Runner, back_off_s

SCRATCH_PATIENCE_S = 30.0
CALLER_PATIENCE_S = 10.0  # a program can run before its pod's status has an IP

log = logging.getLogger(__name__)


class PodRunner(Runner):
    """`stop` leaves the pods serving, for the datacenter's next life to adopt."""

    outlives_datacenter = True

    def __init__(self, config: NodeConfig, api: KubernetesApi, nodes: Nodes, report: Reporter) -> None:
        super().__init__(config, report)
        self._api = api
        self._nodes = nodes
        self._inherited: set[str] = set()  # runs from before the restart
        self._names: dict[str, str] = {}  # by run; the rest are by pod name
        self._wanted: dict[str, Launch] = {}
        self._pods: dict[str, Pod] = {}
        self._owners: dict[str, str] = {}  # of warm pods, until their annotation says so
        self._attempts: Counter[str] = Counter()  # to create the pod, since it was last ready
        self._scratch_timers: dict[str, asyncio.TimerHandle] = {}  # of pods that wait for their scratch volume
        self._without_scratch: set[str] = set()  # those that have waited too long
        self._changed: set[str] = set()
        self._workers: dict[str, asyncio.Task[None]] = {}
        self._watcher: asyncio.Task[None] | None = None
        self._has_listed = False
        self._addresses = PodAddresses(api, self._announce_proofs)

    @classmethod
    def in_cluster(cls, config: NodeConfig, report: Reporter) -> Self:
        try:
            selector = json.loads(os.environ.get("DASDEC_NODE_SELECTOR") or "{}")
            tolerations = json.loads(os.environ.get("DASDEC_TOLERATIONS") or "[]")
            user = json.loads(os.environ.get("DASDEC_POD_USER") or str(Nodes.user))
            scratch = dict(json.loads(os.environ.get("DASDEC_SCRATCH_VOLUME") or "{}") or claimed_volume())
            nodes = Nodes(dict(selector or {}), [dict(each) for each in tolerations or ()], user and int(user), scratch)
        except (ValueError, TypeError):
            raise InputError(
                "DASDEC_NODE_SELECTOR and DASDEC_SCRATCH_VOLUME must be JSON objects, DASDEC_TOLERATIONS a list, "
                "and DASDEC_POD_USER a uid or null"
            ) from None
        api = KubernetesApi.in_cluster("running pods", os.environ.get("DASDEC_NAMESPACE"))
        return cls(config, api, nodes, report)

    async def start(self, keep: Set[str]) -> None:
        self._inherited = set(keep)
        self._watcher = asyncio.create_task(self._watch())
        self._addresses.follow(self._config)

    @property
    def is_winding_down(self) -> bool:
        return not (self._has_listed and self._pods.keys() <= self._wanted.keys())

    def incarnation(self, run: str) -> str:
        pod = self._pods.get(self._names.get(run, ""))
        return incarnation_of(pod) if pod else ""

    def proof(self, run: str) -> Proof:
        name = self._names.get(run, "")
        if not ((pod := self._pods.get(name)) and (ip := held_ip(pod))):
            return super().proof(run)
        text = proof_of(pod)
        return Proof(
            text, lambda: (now := self._pods.get(name)) is not None and (proof_of(now), held_ip(now)) == (text, ip)
        )

    def proves(self, endpoint: Endpoint) -> bool:
        """Only a pod's address, so never this pod's own loopback."""
        return self._addresses.proves(endpoint)

    def reaches(self, predecessor: Endpoint) -> bool:
        return bool(predecessor.address)

    def _announce_proofs(self, proofs: Set[str]) -> None:
        for follower in self.on_proofs_changed:
            follower(proofs)

    def host_address(self) -> Address:
        """The kubelet lists a pod's own name, with its IP, in its hosts file."""
        return str(socket.getaddrinfo(socket.gethostname(), None, type=socket.SOCK_STREAM)[0][4][0]), HANDOFF_PORT

    async def find_caller(self, origin: Address, target: Address, runs: Sequence[str]) -> str:
        with suppress(TimeoutError):
            async with asyncio.timeout(CALLER_PATIENCE_S):
                while True:
                    ips = {pod["metadata"]["labels"].get(RUN_LABEL): ips_of(pod) for pod in self._pods.values()}
                    caller = next((run for run in runs if origin[0] in ips.get(run, ())), "")
                    if caller or all(ips.get(run) for run in runs if run in self._names):
                        return caller
                    await asyncio.sleep(0.05)
        return ""

    def name_owner(self, run: str, service: str) -> None:
        self._owners[self._names[run]] = service
        self._touch(self._names[run])

    def _launch(self, launch: Launch) -> None:
        name = self._names[launch.row.run] = pod_name(self._config, launch.row)
        self._wanted[name] = launch
        self._touch(name)

    def _halt(self, run: str) -> None:
        self._inherited.discard(run)
        if name := self._names.pop(run, None):
            del self._wanted[name]
            self._owners.pop(name, None)
            del self._attempts[name]
            self._touch(name)
        else:
            self._touch(*self._pods)

    def reconfigure(self, config: NodeConfig) -> None:
        super().reconfigure(config)
        self._addresses.follow(config)
        self._touch(*self._wanted)

    async def _stop(self) -> None:
        tasks = [*self._workers.values(), *filter(None, [self._watcher])]
        for timer in self._scratch_timers.values():
            timer.cancel()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._addresses.stop()
        await self._api.close()

    async def _watch(self) -> None:
        selector = ",".join(f"{key}={value}" for key, value in host_labels(self._config).items())
        failures = 0
        while True:
            try:
                pods, version = await self._api.list(PODS, labelSelector=selector)
                self._pods = {pod["metadata"]["name"]: pod for pod in pods}
                self._has_listed = True
                self._touch(*self._pods, *self._wanted)
                async for change, pod in self._api.watch(PODS, version, labelSelector=selector):
                    failures = 0
                    name = pod["metadata"]["name"]
                    if change == "DELETED":
                        self._pods.pop(name, None)
                    else:
                        self._pods[name] = pod
                    self._touch(name)
                failures = 0
            except ApiError as error:
                failures += 1
                log.warning("cannot watch the workloads' pods: %s", error)
                if not self._has_listed:
                    # An inherited pod most likely still serves, so its users are left in peace.
                    for run in self._names.keys() - self._inherited:
                        self._report(run, RunState.FAILED, f"cannot list pods: {error}")
            await asyncio.sleep(back_off_s(max(failures, 1)))

    def _touch(self, *names: str) -> None:
        if not self._has_listed:
            return
        for name in names:
            self._changed.add(name)
            if name not in self._workers:
                self._workers[name] = asyncio.create_task(self._work(name))

    async def _work(self, name: str) -> None:
        failures = 0
        try:
            while name in self._changed:
                self._changed.remove(name)
                try:
                    await self._reconcile(name)
                except ApiError as error:
                    log.warning("cannot delete pod %s: %s", name, error)
                    failures += 1
                    self._changed.add(name)
                    await asyncio.sleep(back_off_s(failures))
        finally:
            del self._workers[name]

    async def _reconcile(self, name: str) -> None:
        launch, pod = self._wanted.get(name), self._pods.get(name)
        self._time_scratch(name, is_awaited=pod is not None and awaits_scratch(pod))
        if pod is None:
            if launch:
                await self._create(name, launch)
            return
        if launch:
            state, detail = run_state(pod)
            if name in self._without_scratch:
                state, detail = RunState.FAILED, f"the scratch folder's claim {name}-{SCRATCH_VOLUME} gets no volume"
            self._report(launch.row.run, state, detail, output=last_output(pod))
            if state is RunState.READY:
                del self._attempts[name]
            is_unwanted = has_ended(pod) or (state is RunState.FAILED and self._is_outdated(pod, launch))
        else:
            run = pod["metadata"]["labels"].get(RUN_LABEL)
            is_unwanted = run not in self._inherited or run in self._names
        if is_unwanted and "deletionTimestamp" not in pod["metadata"]:
            await self._api.delete(PODS, pod)
        elif (owner := self._owners.pop(name, None)) and pod["metadata"]["annotations"].get(
            SERVICE_ANNOTATION
        ) != owner:
            try:
                await self._api.annotate(PODS, name, {SERVICE_ANNOTATION: owner})
            except ApiError as error:  # only people read it
                log.warning("cannot annotate pod %s: %s", name, error)

    def _time_scratch(self, name: str, *, is_awaited: bool) -> None:
        """A volume that a quota or a missing StorageClass forbids looks like one that is on its way, but for ever."""

        def give_up() -> None:
            self._without_scratch.add(name)
            self._touch(name)

        if is_awaited and name not in self._scratch_timers:
            self._scratch_timers[name] = asyncio.get_running_loop().call_later(SCRATCH_PATIENCE_S, give_up)
        elif not is_awaited and (timer := self._scratch_timers.pop(name, None)):
            timer.cancel()
            self._without_scratch.discard(name)

    async def _create(self, name: str, launch: Launch) -> None:
        run = launch.row.run
        if self._attempts[name]:
            await asyncio.sleep(back_off_s(self._attempts[name]))
            if self._wanted.get(name) is not launch or name in self._pods:
                return
        else:
            self._report(run, RunState.STARTING)
        self._attempts[name] += 1
        try:
            # Strict, so that a misspelt field in a template is an error and not a silent default.
            await self._api.create(PODS, build_pod(self._config, self._nodes, launch), fieldValidation="Strict")
        except InputError as error:
            self._report(run, RunState.FAILED, str(error))
        except ApiError as error:
            # Even a refusal is tried again: a quota may free up, and a missing service account may appear.
            self._changed.add(name)
            if error.code not in (409, 429):
                self._report(run, RunState.FAILED, f"cannot create the pod: {error}")

    def _is_outdated(self, pod: Pod, launch: Launch) -> bool:
        """Whether the template has changed since, so that mending a bad image also mends the pods that have it."""
        try:
            fresh = build_pod(self._config, self._nodes, launch)
        except InputError:
            return False
        made_from = pod["metadata"].get("annotations", {}).get(TEMPLATE_ANNOTATION)
        return bool(made_from != fresh["metadata"]["annotations"][TEMPLATE_ANNOTATION])
