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
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path
from typing import Self

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.pod_names import FREEZER_PORT, HANDOFF_PORT, SERVICE_ANNOTATION
from dasdec.protocol.messages import Endpoint, RunState
from dasdec.protocol.output import Launch
from dasdec.workloads.freezing import SidecarClient, Thaws
from dasdec.workloads.kubernetes_api import PODS, ApiError, KubernetesApi, Pod
from dasdec.workloads.listeners import Proof
from dasdec.workloads.pod_addresses import PodAddresses
from dasdec.workloads.pod_folders import FolderClaim, folder_of
from dasdec.workloads.pod_manifest import (
    RUN_LABEL,
    TEMPLATE_ANNOTATION,
    Nodes,
    build_pod,
    build_puller,
    host_labels,
    pod_name,
)
from dasdec.workloads.pod_readiness import EarlyReadiness
from dasdec.workloads.pod_status import (
    held_ip,
    incarnation_of,
    ips_of,
    is_spent,
    last_output,
    proof_of,
    pull_state,
    run_state,
)
from dasdec.workloads.pod_writers import PodWriters
from dasdec.workloads.runner import Address, PreparationError, Reporter, Runner, back_off_s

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
        self._pulled_on: dict[str, str] = {}  # by run: the node that has its images
        self._thaws: dict[str, Thaws] = {}  # by run
        self._names: dict[str, str] = {}  # by run; the rest are by pod name
        self._wanted: dict[str, Launch] = {}
        self._pods: dict[str, Pod] = {}
        self._owners: dict[str, str] = {}  # of warm pods, until their annotation says so
        self._attempts: Counter[str] = Counter()  # to create the pod, since it was last ready
        self._pulls: dict[str, asyncio.Future[str]] = {}  # each ends with the node's name
        self._writers = PodWriters(self._on_released)
        self._readiness = EarlyReadiness(self._touch)
        self._changed: set[str] = set()
        self._workers: dict[str, asyncio.Task[None]] = {}
        self._watcher: asyncio.Task[None] | None = None
        self._listed = asyncio.Event()
        self._addresses = PodAddresses(api, self._announce_proofs)

    @classmethod
    def in_cluster(cls, config: NodeConfig, report: Reporter) -> Self:
        try:
            selector = json.loads(os.environ.get("DASDEC_NODE_SELECTOR") or "{}")
            tolerations = json.loads(os.environ.get("DASDEC_TOLERATIONS") or "[]")
            user = json.loads(os.environ.get("DASDEC_POD_USER") or str(Nodes.user))
            claim = json.loads(os.environ.get("DASDEC_FOLDERS_CLAIM") or "{}")
            nodes = Nodes(
                dict(selector or {}),
                [dict(each) for each in tolerations or ()],
                user and int(user),
                os.environ.get("DASDEC_SCRATCH_SIZE", ""),
                FolderClaim(**claim, node=os.environ.get("DASDEC_FOLDERS_NODE", "")) if claim else None,
            )
        except (ValueError, TypeError):
            raise InputError(
                "DASDEC_NODE_SELECTOR and DASDEC_FOLDERS_CLAIM must be JSON objects, DASDEC_TOLERATIONS a list, "
                "and DASDEC_POD_USER a uid or null"
            ) from None
        api = KubernetesApi.in_cluster("running pods", os.environ.get("DASDEC_NAMESPACE"))
        return cls(config, api, nodes, report)

    async def start(self, keep: Set[str]) -> None:
        self._inherited = set(keep)
        self._watcher = asyncio.create_task(self._watch())
        self._addresses.follow(self._config)

    async def prepare(self, launch: Launch) -> None:
        try:
            puller = build_puller(self._config, self._nodes, launch)
        except InputError as error:
            raise PreparationError(str(error)) from None
        await self._listed.wait()
        name = puller["metadata"]["name"]
        pulled = self._pulls[name] = asyncio.get_running_loop().create_future()
        try:
            await self._api.create(PODS, puller, fieldValidation="Strict")
            self._pulled_on[launch.row.run] = await pulled
        except ApiError as error:
            raise PreparationError(f"cannot create the pod: {error}") from None
        finally:
            del self._pulls[name]
            self._touch(name)

    async def released(self, folder: Path) -> None:
        await self._listed.wait()
        await self._writers.released(folder)

    def frozen(self, run: str) -> AbstractAsyncContextManager[None]:
        return self._freezer_of(run).frozen(self._thaws.setdefault(run, set()))

    async def mapped(self, run: str) -> frozenset[int]:
        return await self._freezer_of(run).mapped()

    def _freezer_of(self, run: str) -> SidecarClient:
        pod, state = self._pods.get(self._names.get(run, "")), self._state_folders.get(run)
        if not (pod and state and folder_of(pod) == state.path and (ip := held_ip(pod))):
            raise OSError("its pod does not run")
        return SidecarClient(ip, FREEZER_PORT, state.token)

    def _on_released(self, folder: Path) -> None:
        self._touch(*(self._names[run] for run, state in self._state_folders.items() if state.path == folder))

    @property
    def is_winding_down(self) -> bool:
        return not (self._listed.is_set() and self._pods.keys() <= self._wanted.keys())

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
        self._pulled_on.pop(run, None)
        for thaw in list(self._thaws.pop(run, ())):
            thaw()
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
        self._listed.clear()  # so that no more work begins
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.gather(self._addresses.stop(), self._writers.stop(), self._readiness.stop())
        await self._api.close()

    async def _watch(self) -> None:
        selector = ",".join(f"{key}={value}" for key, value in host_labels(self._config).items())
        failures = 0
        while True:
            try:
                pods, version = await self._api.list(PODS, labelSelector=selector)
                self._take_listing(pods)
                async for change, pod in self._api.watch(PODS, version, labelSelector=selector):
                    failures = 0
                    name = pod["metadata"]["name"]
                    if change == "DELETED":
                        self._pods.pop(name, None)
                        self._writers.note_gone(pod)
                    else:
                        self._pods[name] = pod
                        self._writers.note(pod)
                    self._touch(name)
                failures = 0
            except ApiError as error:
                failures += 1
                log.warning("cannot watch the workloads' pods: %s", error)
                if not self._listed.is_set():
                    # An inherited pod most likely still serves, so its users are left in peace.
                    for run in self._names.keys() - self._inherited:
                        self._report(run, RunState.FAILED, f"cannot list pods: {error}")
            await asyncio.sleep(back_off_s(max(failures, 1)))

    def _take_listing(self, pods: Sequence[Pod]) -> None:
        before, self._pods = self._pods, {pod["metadata"]["name"]: pod for pod in pods}
        present = {pod["metadata"]["uid"] for pod in pods}
        for pod in pods:
            self._writers.note(pod)
        for pod in before.values():
            if pod["metadata"]["uid"] not in present:
                self._writers.note_gone(pod)
        self._listed.set()
        self._touch(*before, *self._pods, *self._wanted, *self._pulls, *self._writers.names_expected())

    def _touch(self, *names: str) -> None:
        if not self._listed.is_set():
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
                    log.warning("cannot read or delete pod %s: %s", name, error)
                    failures += 1
                    self._changed.add(name)
                    await asyncio.sleep(back_off_s(failures))
        finally:
            del self._workers[name]

    async def _reconcile(self, name: str) -> None:
        launch, pod = self._wanted.get(name), self._pods.get(name)
        if name in self._pulls:
            self._follow_pull(self._pulls[name], pod)
            return
        if pod is None:
            self._readiness.forget(name)
            if self._writers.expects(name):
                if await self._api.get(self._api.path(PODS, name)) is None:
                    self._writers.give_up(name)
                    self._changed.add(name)
            elif launch:
                await self._create(name, launch)
            return
        if launch and folder_of(pod) != self._folder_for(launch):
            self._report(launch.row.run, RunState.STARTING)
            is_unwanted = True
        elif launch:
            state, detail = run_state(pod)
            if folder_of(pod) and (address := self._readiness.address(name, pod)):
                state, detail = RunState.READY, address
            self._report(launch.row.run, state, detail, output=last_output(pod))
            if state is RunState.READY:
                del self._attempts[name]
            is_unwanted = is_spent(pod) or (state is RunState.FAILED and self._is_outdated(pod, launch))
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

    def _follow_pull(self, pulled: asyncio.Future[str], pod: Pod | None) -> None:
        if pulled.done():
            return
        is_deleted = pod is None or "deletionTimestamp" in pod["metadata"]
        state, detail = pull_state(pod) if pod else (RunState.STARTING, "")
        if pod and state is RunState.READY:
            pulled.set_result(pod["spec"].get("nodeName", ""))
        elif state is RunState.FAILED or is_deleted:
            pulled.set_exception(PreparationError(detail or "the pod that pulls its image was deleted"))

    def _folder_for(self, launch: Launch) -> Path | None:
        state = self._state_folders.get(launch.row.run)
        return state.path if state else None

    async def _create(self, name: str, launch: Launch) -> None:
        run = launch.row.run
        if not self._attempts[name]:
            self._report(run, RunState.STARTING)
        await asyncio.sleep(back_off_s(self._attempts[name]))
        if self._wanted.get(name) is not launch or name in self._pods:
            return
        if (folder := self._folder_for(launch)) and self._writers.has_writer(folder):
            self._report(run, RunState.STARTING)
            return
        self._attempts[name] += 1
        try:
            pod = self._build(launch)
            if folder:
                self._writers.expect(name, folder)
            # Strict, so that a misspelt field in a template is an error and not a silent default.
            await self._api.create(PODS, pod, fieldValidation="Strict")
        except InputError as error:
            self._report(run, RunState.FAILED, str(error))
        except ApiError as error:
            # Even a refusal is tried again: a quota may free up, and a missing service account may appear.
            self._changed.add(name)
            if error.code not in (409, 429):
                self._report(run, RunState.FAILED, f"cannot create the pod: {error}")

    def _build(self, launch: Launch) -> Pod:
        run = launch.row.run
        return build_pod(self._config, self._nodes, launch, self._state_folders.get(run), self._pulled_on.get(run, ""))

    def _is_outdated(self, pod: Pod, launch: Launch) -> bool:
        """Whether the template has changed since, so that mending a bad image also mends the pods that have it."""
        try:
            fresh = self._build(launch)
        except InputError:
            return False
        made_from = pod["metadata"].get("annotations", {}).get(TEMPLATE_ANNOTATION)
        return bool(made_from != fresh["metadata"]["annotations"][TEMPLATE_ANNOTATION])
