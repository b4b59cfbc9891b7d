import pytest

from dasdec.protocol.messages import RunState
from dasdec.workloads.pod_status import last_output, run_state

READY = {"conditions": [{"type": "Ready", "status": "True"}], "podIP": "192.0.2.1"}
CRASH = {"terminated": {"exitCode": 1, "reason": "Error", "message": "Traceback\nKeyError: 'x'\n"}}


def pod(status, ports=({"containerPort": 80},), **metadata):
    return {"metadata": {"name": "p", **metadata}, "spec": {"containers": [{"ports": ports}]}, "status": status}


def container(state, last=None, kind="containerStatuses"):
    return {kind: [{"name": "app", "ready": False, "state": state, "lastState": last or {}}]}


@pytest.mark.parametrize(
    ("given", "address"),
    [
        (pod(READY), "192.0.2.1:80"),
        (pod(READY | {"podIP": "2001:db8::1"}), "[2001:db8::1]:80"),
        (pod(READY, ports=()), "192.0.2.1"),
    ],
)
def test_a_ready_pod_gives_its_address(given, address):
    assert run_state(given) == (RunState.READY, address)


@pytest.mark.parametrize(
    "given",
    [
        pod({}),
        pod(container({"waiting": {"reason": "ContainerCreating"}})),
        pod(container({"running": {}})),
        pod(container({"terminated": {"exitCode": 0}}, kind="initContainerStatuses")),
        pod(READY, deletionTimestamp="2026-01-01T00:00:00Z"),
    ],
)
def test_a_pod_on_its_way_is_starting(given):
    assert run_state(given) == (RunState.STARTING, "")


@pytest.mark.parametrize(
    ("status", "reason"),
    [
        (container({"waiting": {"reason": "ErrImagePull", "message": "not found"}}), "ErrImagePull: not found"),
        (container({"waiting": {"reason": "InvalidImageName"}}, kind="initContainerStatuses"), "InvalidImageName"),
        (container({"terminated": {"exitCode": 0, "reason": "Completed"}}), "container app exited with status 0"),
        (
            container({"terminated": {"exitCode": 137, "reason": "OOMKilled"}}),
            "container app exited with status 137: OOMKilled",
        ),
        ({"phase": "Failed", "reason": "Evicted", "message": "no disk"}, "the pod ended: Evicted: no disk"),
        (
            {"conditions": [{"type": "PodScheduled", "reason": "Unschedulable", "message": "0/9 nodes"}]},
            "Unschedulable: no Kubernetes node can take pod p",
        ),
    ],
)
def test_a_fault_is_named(status, reason):
    assert run_state(pod(status)) == (RunState.FAILED, reason)


def test_a_crash_loop_reads_the_same_at_every_stage_and_its_output_is_kept_apart():
    stages = container(CRASH), container({"waiting": {"reason": "CrashLoopBackOff"}}, CRASH), container({}, CRASH)
    assert {run_state(pod(stage)) for stage in stages} == {(RunState.FAILED, "container app exited with status 1")}
    assert {last_output(pod(stage)) for stage in stages} == {CRASH["terminated"]["message"]}
