"""Drives a cluster as its user would: with kubectl and helm, and into pods only through a port-forward."""

import json
import os
import subprocess
import sys
import threading
import time
from base64 import b64decode
from contextlib import ExitStack, contextmanager

from tests.chart.values import CHART

from dasdec.local import ports
from dasdec.operator import naming

PATIENCE_S = 240


def run(*command, stdin=None, env=None):
    result = subprocess.run(command, input=stdin, env=env, capture_output=True, text=True, timeout=900, check=False)
    assert result.returncode == 0, f"{' '.join(map(str, command))}\n{result.stdout}{result.stderr}"
    return result.stdout


def dasdec(*arguments):
    return run(sys.executable, "-m", "dasdec", *arguments)


def eventually(check, timeout_s=PATIENCE_S):
    """Repeats `check` until it raises no AssertionError and returns None or something true."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            result = check()
            assert result is None or result, f"still {result!r} after {timeout_s} s"
        except AssertionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)
        else:
            return result


class Release:
    """The chart in one namespace. The release, and so its topology, is named dasdec."""

    def __init__(self, kubeconfig, namespace, programs, image_flags, prometheus_flags):
        self.namespace = namespace
        self.helm_program = "helm"
        self._environment = os.environ | {"KUBECONFIG": kubeconfig}
        self._kubectl = [programs("kubectl"), "--namespace", namespace]
        self._programs = programs
        self._image_flags = image_flags
        self._prometheus_flags = prometheus_flags
        self._forwards = ExitStack()
        self._addresses = {}

    def kubectl(self, *arguments, stdin=None):
        return run(*self._kubectl, *arguments, stdin=stdin, env=self._environment)

    def helm(self, *arguments, stdin=None):
        helm = self._programs(self.helm_program), "--namespace", self.namespace
        return run(*helm, *arguments, stdin=stdin, env=self._environment)

    def deploy(self, verb, values, *flags):
        """`verb` is install, upgrade or template."""
        images = self._image_flags + self._prometheus_flags * ("monitoring" in values)
        return self.helm(verb, "dasdec", CHART, "--values", "-", *images, *flags, stdin=json.dumps(values))

    def get(self, kind, name=None, selector=None):
        """One object by its name, or else a list."""
        which = [name] if name else ["--selector", selector or ""]
        found = json.loads(self.kubectl("get", kind, *which, "--output", "json"))
        return found if name else found["items"]

    def pods(self, topology="dasdec"):
        """The uid of each datacenter's pod."""
        pods = self.get("pods", selector=f"{naming.TOPOLOGY_LABEL}={topology},{naming.DATACENTER_LABEL}")
        return {pod["metadata"]["labels"][naming.DATACENTER_LABEL]: pod["metadata"]["uid"] for pod in pods}

    def lives(self):
        """Each pod's uid, and how often its containers have restarted."""
        return {
            pod["metadata"]["name"]: (
                pod["metadata"]["uid"],
                sum(each["restartCount"] for each in pod["status"].get("containerStatuses", [])),
            )
            for pod in self.get("pods", selector="app.kubernetes.io/component!=test")
        }

    def names(self, topology="dasdec"):
        """The name of each datacenter's Service, and so of its other objects."""
        selector = f"{naming.TOPOLOGY_LABEL}={topology},{naming.DATACENTER_LABEL}"
        services = [service["metadata"] for service in self.get("services", selector=selector)]
        return {service["labels"][naming.DATACENTER_LABEL]: service["name"] for service in services}

    def set_spec(self, spec):
        patch = [{"op": "replace", "path": "/spec", "value": spec}]
        self.kubectl("patch", "edgetopology", "dasdec", "--type", "json", "--patch", json.dumps(patch))

    def wait_for(self, reason, kind="Ready", topology="dasdec"):
        """Returns the condition's message, once it has that reason for the present generation."""

        def message():
            body = self.get("edgetopology", topology)
            conditions = {entry["type"]: entry for entry in body["status"].get("conditions", [])}
            assert body["status"]["observedGeneration"] == body["metadata"]["generation"]
            assert conditions[kind]["reason"] == reason, conditions[kind]
            return conditions[kind]["message"]

        return eventually(message)

    def wait_ready(self, topology="dasdec"):
        self.wait_for("DatacentersReady", topology=topology)

    def save_secret(self, name, directory):
        directory.mkdir(exist_ok=True)
        for file, content in self.get("secret", name)["data"].items():
            (directory / file).write_bytes(b64decode(content))
        return directory

    def address(self, datacenter):
        """A loopback address for a datacenter, which holds across its restarts."""
        if datacenter not in self._addresses:
            forward = self.forward(f"svc/{self.names()[datacenter]}", naming.GRPC_PORT)
            self._addresses[datacenter] = self._forwards.enter_context(forward)
        return self._addresses[datacenter]

    def close_forwards(self):
        self._forwards.close()
        self._addresses.clear()

    @contextmanager
    def forward(self, target, port):
        """kubectl stops when its pod does, so it is started again, on the same port."""
        closed, listening, lock, processes = threading.Event(), threading.Event(), threading.Lock(), []

        def keep(command):
            while not closed.wait(0.2):
                with lock:
                    if closed.is_set():
                        return
                    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
                    processes.append(subprocess.Popen(command, env=self._environment, text=True, **output))
                with processes[-1] as process:
                    for line in process.stdout:
                        if line.startswith("Forwarding from"):
                            listening.set()

        with ExitStack() as held:
            [address] = ports.reserve(1, 0, held)
            host, local = address.split(":")
            command = [*self._kubectl, "port-forward", "--address", host, target, f"{local}:{port}"]
            keeper = threading.Thread(target=keep, args=[command])
            keeper.start()
            try:
                assert listening.wait(PATIENCE_S), f"cannot forward to {target}"
                yield address
            finally:
                with lock:
                    closed.set()
                    for process in processes:
                        process.terminate()
                keeper.join()
