"""Just enough of Kubernetes to test the operator's decisions without a cluster. The datacenters in it are real.

What depends on the API server's own behaviour, such as validation and field ownership, is tested in tests/cluster.
"""

import asyncio
import copy
import dataclasses
import itertools
import json
from contextlib import suppress

from tests.operator.trees import NAMES, OWNER

from dasdec.client import Client
from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.model.outputs import replacing
from dasdec.node.security.credentials import Credentials
from dasdec.node.security.enrolment import SITES_FILE
from dasdec.node.server import DatacenterServer
from dasdec.operator import crd, naming, tls
from dasdec.operator.api import ApiError
from dasdec.operator.manifests import CONFIG_FILE
from dasdec.operator.reconciler import TopologyReconciler


class MemoryApi:
    def __init__(self):
        self.objects = {}
        self.events = []
        self.set_events = {}  # what the StatefulSet controller has posted, by the set's name
        self.writes = []  # those that changed something
        self.applies = 0
        self.forbidden = set()
        self.writes_left = None  # after which the operator "dies"
        self.schema = crd.schema()
        self._versions = itertools.count(1)

    def get(self, kind, name):
        return copy.deepcopy(self.objects.get((kind, name)))

    def find(self, kind, selector):
        wanted = {tuple(term.split("=")) for term in selector.split(",")}
        matching = [key for key, live in self.objects.items() if wanted <= live["metadata"].get("labels", {}).items()]
        return [self.get(*key) for key in matching if key[0] == kind]

    def events_about(self, live):
        return self.set_events.get(live["metadata"]["name"], [])

    def create(self, manifest):
        self.events.append((manifest["type"], manifest["reason"], manifest["message"]))

    def apply(self, manifest, dry_run=False):
        key = manifest["kind"], manifest["metadata"]["name"]
        if key in self.forbidden:
            raise ApiError(403, f"{key[1]} is forbidden: exceeded quota")
        if not dry_run:
            if not self._holds(manifest):
                self._note("apply", *key)
            self.applies += 1
            self.store(manifest)
        return self.get(*key)

    def replace_field(self, live, pointer, value):
        key = live["kind"], live["metadata"]["name"]
        self._note("status", *key)
        self.objects[key][pointer.lstrip("/")] = copy.deepcopy(value)
        return self.get(*key)

    def annotate(self, live, annotations):
        key = live["kind"], live["metadata"]["name"]
        self._note("annotate", *key)
        if key in self.objects:
            self.objects[key]["metadata"].setdefault("annotations", {}).update(annotations)

    def delete(self, live):
        key = live["kind"], live["metadata"]["name"]
        self._note("delete", *key)
        self.objects.pop(key, None)

    def served_schema(self):
        return self.schema

    def store(self, manifest):
        key = manifest["kind"], manifest["metadata"]["name"]
        old = self.objects.get(key) or {"metadata": {"uid": f"uid-{next(self._versions)}", "generation": 0}}
        new = old | copy.deepcopy(manifest) | {"metadata": old["metadata"] | copy.deepcopy(manifest["metadata"])}
        if new != old:
            new["metadata"]["resourceVersion"] = str(next(self._versions))
            new["metadata"]["generation"] += new.get("spec") != old.get("spec")
        self.objects[key] = new

    def _holds(self, manifest):
        live = self.objects.get((manifest["kind"], manifest["metadata"]["name"]), {})
        return all(live.get(field) == value for field, value in manifest.items() if field != "metadata")

    def _note(self, *write):
        if self.writes_left is not None:
            if not self.writes_left:
                raise ApiError(503, "the operator was killed")
            self.writes_left -= 1
        self.writes.append(write)


class StandIn:
    def __init__(self, directory, options, addresses):
        self.api = MemoryApi()
        self.uid = OWNER.uid
        self.addresses = addresses
        self.servers = {}
        self.unschedulable = set()
        self._mounted = {}  # each pod's annotations at its last sync, and the configuration that it got then
        self._directory = directory
        directory.mkdir()
        self.restart_operator(options)

    def restart_operator(self, options=None):
        self._reconciler = TopologyReconciler(
            self.api, options or self._reconciler.options, lambda _, dc: self.addresses[dc]
        )

    def set_spec(self, spec, **annotations):
        metadata = {"name": OWNER.name, "uid": self.uid, "annotations": annotations}
        self.api.store({"kind": crd.KIND, "metadata": metadata, "spec": spec})

    async def uninstall(self, collect=True):
        """The topology goes, and the next has another uid."""
        del self.api.objects[crd.KIND, OWNER.name]
        await self.reconcile()
        self.uid += "+"
        if collect:
            await self.collect_garbage()

    async def collect_garbage(self):
        for key, live in list(self.api.objects.items()):
            if any(owner["uid"] != self.uid for owner in live["metadata"].get("ownerReferences", [])):
                del self.api.objects[key]
        await self.run_pods()

    @property
    def status(self):
        return self.api.get(crd.KIND, OWNER.name)["status"]

    def condition(self, kind):
        return next(entry for entry in self.status["conditions"] if entry["type"] == kind)

    def client(self, datacenter="cloud"):
        return Client(self.addresses[datacenter], tls_dir=self._tls_dir(naming.admin_secret(OWNER.name)))

    async def reconcile(self):
        return await asyncio.to_thread(self._reconciler.reconcile, OWNER.name)

    async def until(self, reason, kind="Ready"):
        """Alternates the operator and the kubelet, until the condition has that reason."""
        async with asyncio.timeout(60):
            while True:
                await self.reconcile()
                if self.condition(kind)["reason"] == reason:
                    return self.condition(kind)["message"]
                await self.run_pods()
                await asyncio.sleep(0.02)

    async def become(self, spec):
        self.set_spec(spec)
        await self.settle()

    async def settle(self):
        await self.until("DatacentersReady")
        await self.run_pods()
        if self._reconciler.options.site is None:
            await self.linked()

    async def linked(self, *others):
        """Returns once every link is up and no message is in flight, here or at the `others`."""
        async with asyncio.timeout(60):
            previous = None
            while True:
                wave = [server.activity() for each in (self, *others) for server in each.servers.values()]
                idle, sent, received, links_down, _ = zip(*wave, strict=True)
                if wave == previous and all(idle) and sum(sent) == sum(received) and not any(links_down):
                    return
                previous = wave
                await asyncio.sleep(0.005)

    async def run_pods(self):
        sets = {
            live["metadata"]["labels"][naming.DATACENTER_LABEL]: live
            for (kind, _), live in self.api.objects.items()
            if kind == "StatefulSet"
        }
        for name in self.servers.keys() - sets.keys():
            await self.stop(name)
        for name, live in sets.items():
            revision = json.dumps(live["spec"]["template"])
            if live.get("status", {}).get("updateRevision") != revision or not self._is_running(name):
                await self._start(name, live, revision)
            else:
                await self._sync(name, live)

    def _is_running(self, name):
        return name in self.servers and ("Pod", name) in self.api.objects

    async def _sync(self, name, live):
        """This kubelet brings a pod new files only when the pod has changed. A real one would also do so in time."""
        annotations = self.api.get("Pod", name)["metadata"].get("annotations")
        if self._mounted[name][0] != annotations:
            self._mounted[name] = annotations, self._config(live)
            self._tls_dir(NAMES.secret(name))
        with suppress(InputError):
            await self.servers[name].reconfigure(self._mounted[name][1])

    def _config(self, live):
        """With addresses as DNS would resolve them, which makes it no other configuration."""
        written = NodeConfig.from_json(self.api.get("ConfigMap", live["metadata"]["name"])["data"][CONFIG_FILE])
        config = dataclasses.replace(written, addresses=self.addresses)
        vars(config)["digest"] = written.digest
        return config

    async def stop(self, name):
        self.api.objects.pop(("Pod", name), None)
        if name in self.servers:
            await self.servers.pop(name).stop()

    async def _start(self, name, live, revision):
        await self.stop(name)
        claim = self.api.objects["PersistentVolumeClaim", live["metadata"]["name"]]
        if name in self.unschedulable:
            claim.setdefault("status", {"phase": "Pending"})
            condition = {"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": "no node"}
        else:
            claim["status"] = {"phase": "Bound"}
            condition = {"type": "Ready", "status": "True"}
            self._mounted[name] = None, self._config(live)
            arguments = live["spec"]["template"]["spec"]["containers"][0]["args"]
            [folder] = [each.partition("/var/lib/dasdec")[2] for each in arguments if each.startswith("--data-dir=")]
            server = self.servers[name] = DatacenterServer(
                self._mounted[name][1],
                listen=self.addresses[name],
                data_dir=self._directory / (claim["metadata"]["uid"] + folder),
                fsync=False,
                tls_dir=self._tls_dir(NAMES.secret(name)),
            )
            await server.start()
        labels = live["spec"]["template"]["metadata"]["labels"] | {"controller-revision-hash": revision}
        pod = {"kind": "Pod", "metadata": {"name": name, "labels": labels}, "spec": live["spec"]["template"]["spec"]}
        self.api.store(pod | {"status": {"conditions": [condition]}})
        live["status"] = {"observedGeneration": live["metadata"]["generation"], "updateRevision": revision}

    def _tls_dir(self, secret):
        if not self._reconciler.options.tls:
            return None
        files = tls.files_of(self.api.get("Secret", secret))
        Credentials(*(files[name] for name in tls.FILES)).write(self._directory / secret)
        if enrolled := self.api.get("ConfigMap", naming.trust_config_map(OWNER.name)):
            with replacing(self._directory / secret / SITES_FILE, 0o600) as draft:
                draft.write_text(enrolled["data"][SITES_FILE])
        return self._directory / secret
