"""The sample's hand-off, with real processes and no datacenter, so that a test chooses the order of events."""

import json
import os
import random
import secrets
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request

import pytest
from tests.workloads.rig import COUNTER, PATIENCE_S

NEVER = 600


def call(address, method="POST", path="/", body=None):
    request = urllib.request.Request(f"http://{address}{path}", body, method=method)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE_S) as response:
        return json.load(response)


class Counter:
    """By default it never falls back on a copy, so that a state dropped in a hand-off hangs the test."""

    def __init__(self, folder, predecessor=None, service="alice", patience_s=NEVER, quiet_s=0, port=0, program=COUNTER):
        with socket.create_server(("127.0.0.1", port)) as probe:
            self.port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.key = secrets.token_hex(16)
        folder.mkdir()
        self.command = [sys.executable, "-S", program / "counter.py", f"--quiet-s={quiet_s}"]
        self.command.append(f"--patience-s={patience_s}")
        self.environment = os.environ | {
            "DASDEC_IP": "127.0.0.1",
            "DASDEC_PORT": str(self.port),
            "DASDEC_SERVICE": service,
            "DASDEC_DATACENTER": "edge",
            "DASDEC_PREDECESSOR": predecessor.address if predecessor else "",
            "DASDEC_KEY": self.key,
            "DASDEC_PREDECESSOR_KEY": predecessor.key if predecessor else "",
            "DASDEC_SCRATCH_DIR": str(folder),
        }
        self.spawn()

    def spawn(self):
        self.process = subprocess.Popen(self.command, env=self.environment)
        return self

    def ready(self):
        deadline = time.monotonic() + PATIENCE_S
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.01)
        pytest.fail(f"{self.address} never listened")

    def add(self):
        return call(self.address)["count"]

    def halt(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0

    def crash(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def spawn(tmp_path):
    made = []

    def spawn(*arguments, **options):
        made.append(Counter(tmp_path / str(len(made)), *arguments, **options))
        return made[-1]

    yield spawn
    for counter in made:
        counter.crash()


@pytest.mark.parametrize("keys", [{}, {"keys": [""]}, {"keys": ["0" * 32, None]}])
def test_a_caller_without_the_key_can_neither_take_the_state_nor_change_it(spawn, keys):
    counter = spawn().ready()
    assert counter.add() == 1
    record = {"recoveries": 9, "version": 9, "holder": counter.address, "members": [], "state": 99}
    message = {"service": "alice", "sender": "127.0.0.1:9", "intent": "take", "record": record, **keys}
    with pytest.raises(urllib.error.HTTPError, match="421") as refusal:
        call(counter.address, path="/handoff", body=json.dumps(message).encode())
    refusal.value.close()
    assert counter.add() == 2


def test_the_count_moves_with_no_call_in_between(spawn):
    old = spawn().ready()
    assert [old.add(), old.add()] == [1, 2]
    new = spawn(old).ready()
    old.halt()
    assert call(new.address, "GET") == {"service": "alice", "datacenter": "edge", "count": 2}


def test_calls_may_reach_either_instance_around_the_switch(spawn):
    old = spawn().ready()
    new = spawn(old).ready()
    assert [counter.add() for counter in (old, new, old, new, old)] == [1, 2, 3, 4, 5]
    old.halt()
    assert new.add() == 6


def test_an_abandoned_instance_gives_the_state_back(spawn):
    old = spawn().ready()
    old.add()
    spawn(old).ready().halt()
    assert old.add() == 2


def test_an_abandoned_instance_that_starts_late_passes_the_state_to_the_chosen_one(spawn):
    old = spawn().ready()
    chosen = spawn(old).ready()
    chosen.add()
    late = spawn(old).ready()
    old.halt()
    late.halt()
    assert chosen.add() == 2


def test_an_abandoned_instance_that_is_killed_costs_no_count(spawn):
    old = spawn(patience_s=0.3).ready()
    old.add()
    spawn(old).ready().crash()
    assert old.add() == 2


def test_a_lost_answer_neither_drops_nor_doubles_the_state(spawn):
    old = spawn().ready()
    old.add()
    record = {"recoveries": 0, "version": 0, "holder": old.address, "members": [], "state": 0}
    message = {"service": "alice", "sender": "127.0.0.1:0", "intent": "take", "record": record, "keys": [old.key]}
    take = json.dumps(message).encode()
    first, again = (call(old.address, path="/handoff", body=take) for _ in range(2))
    assert first == again
    assert (first["holder"], first["state"]) == ("127.0.0.1:0", 1)


def test_a_restarted_instance_keeps_its_count(spawn):
    counter = spawn().ready()
    counter.add()
    counter.crash()
    assert counter.spawn().ready().add() == 2


def test_a_new_instance_waits_for_a_predecessor_that_is_restarting(spawn):
    old = spawn().ready()
    old.add()
    old.crash()
    new = spawn(old)
    old.spawn()
    assert new.ready().add() == 2


def test_another_users_instance_at_the_old_address_keeps_its_state(spawn):
    bob = spawn(service="bob").ready()
    bob.add()
    assert spawn(bob, patience_s=0.3).ready().add() == 1
    assert bob.add() == 2


@pytest.mark.parametrize(
    ("path", "body", "status"), [("/handoff", b"[", 400), ("/handoff", b"{}", 400), ("/x", b"", 404)]
)
def test_a_bad_request_is_refused_and_does_not_count(spawn, path, body, status):
    counter = spawn().ready()
    with pytest.raises(urllib.error.HTTPError, match=str(status)):
        call(counter.address, path=path, body=body)
    assert counter.add() == 1


def test_concurrent_callers_see_each_count_once_through_moves_and_abandoned_starts(spawn):
    rng = random.Random(1)
    serving = spawn().ready()
    calling = [serving] * 3
    counts, errors, done = [], [], threading.Event()

    def keep_calling(index):
        try:
            while not done.is_set():
                calling[index] = serving
                counts.append(calling[index].add())
        except OSError as error:
            errors.append(error)

    callers = [threading.Thread(target=keep_calling, args=(index,)) for index in range(len(calling))]
    for caller in callers:
        caller.start()
    try:
        for _ in range(10):
            old = serving
            chosen, *abandoned = [spawn(old) for _ in range(rng.randint(1, 3))]
            time.sleep(rng.uniform(0, 0.2))  # so that SIGTERM finds them at different stages
            for counter in abandoned:
                counter.process.terminate()
            serving = chosen.ready()
            while old in calling and not errors:
                time.sleep(0.01)
            old.halt()
            for counter in abandoned:
                counter.process.wait(PATIENCE_S)
    finally:
        done.set()
        for caller in callers:
            caller.join()
    assert not errors
    assert sorted(counts) == list(range(1, serving.add()))
