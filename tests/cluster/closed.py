"""What a caller with no certificate can do to a release."""

import json
from base64 import b64decode
from pathlib import Path

from tests.cluster.device import start_device

from dasdec.operator import naming

DEFAULT = {"tls": True, "plaintextPortForward": True, "networkPolicy": True}


def security(release):
    """Whether the operator gives datacenters TLS and a plain port-forward, and whether a NetworkPolicy covers them."""
    options = json.loads(release.get("configmap", "dasdec-operator")["data"]["options.json"])
    policies = [policy["metadata"]["name"] for policy in release.get("networkpolicies")]
    return {
        "tls": options["tls"],
        "plaintextPortForward": options["tls"] and options["plaintextPortForward"],
        "networkPolicy": "dasdec-datacenters" in policies,
    }


def calls_served(release, pod, address):
    """The methods that get any answer but a refusal to connect, or that there is no such method."""
    authority = release.kubectl("get", "secret/dasdec-client", "--ignore-not-found", r"-o=jsonpath={.data.ca\.crt}")
    script = Path(__file__).with_name("stranger.py").read_text()
    found = release.kubectl(
        "exec", "-i", pod, "--", "python3", "-", b64decode(authority).decode(), address, stdin=script
    )
    statuses = json.loads(found)[address]
    assert "/dasdec.v1.PlacementService/Drain" in statuses
    return {method for method, both in statuses.items() if set(both) - {"UNAVAILABLE", "UNIMPLEMENTED"}}


def calls_served_to_a_stranger(release, image, port=naming.GRPC_PORT):
    """By the root, to another pod."""
    start_device(release, image)
    try:
        release.kubectl("label", "pod/device", "dasdec.io/client=true")  # past the NetworkPolicy, if that is enforced
        release.kubectl("wait", "--for=condition=Ready", "pod/device", "--timeout=2m")
        return calls_served(release, "device", f"{release.get('pod', 'dasdec-cloud-0')['status']['podIP']}:{port}")
    finally:
        release.kubectl("delete", "pod/device", "--now")
