"""A pod that stands for a user's device, and calls the PoAs' gateways."""

import json
from pathlib import Path

import yaml
from tests.workloads.rig import COUNTER


def start_device(release, image):
    device = yaml.safe_load((COUNTER / "device.yaml").read_text())
    device["spec"]["containers"][0] |= {
        "image": image,
        "command": ["sleep"],
        "args": ["3600"],
        "env": [],
        "volumeMounts": [],
    }
    device["metadata"]["labels"], device["spec"]["volumes"] = {}, []  # to the datacenters it is a stranger
    device["spec"]["terminationGracePeriodSeconds"] = 0
    release.kubectl("create", "--filename=-", stdin=json.dumps(device))


def drive(release, user, service_class, poas, pause_s=0):
    script = Path(__file__).with_name("drive.py").read_text()
    command = "python3", "-", user, service_class, str(pause_s), *poas
    lines = release.kubectl("exec", "-i", "device", "--", *command, stdin=script).splitlines()
    return list(map(json.loads, lines))
