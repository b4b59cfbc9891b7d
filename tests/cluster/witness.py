"""Keeps users on a tree while a test disturbs it, and then checks that none of them came to harm."""

import asyncio
import random
import threading
from contextlib import aclosing, contextmanager
from functools import cache

from tests.cluster.harness import PATIENCE_S, eventually

from dasdec.check.promises import User
from dasdec.client import Client, UnavailableError
from dasdec.replay.inspection import inspect, whole


class Witness:
    """Residents are placed once and stay where they are. Roamers are handed over from PoA to PoA without pause."""

    def __init__(self, release, tls_dir=None):
        self.users = {}
        self.handovers = 0
        self._target = release.address("cloud")
        self._tls_dir = tls_dir
        self._versions = iter(range(1, 2**32))
        self._residents = set()

    def call(self, work):
        async def connected():
            async with self._client() as client:
                return await _persist(lambda: work(client))

        return _start(connected()).result()

    def place(self, service, poa, service_class, resident=True):
        version = next(self._versions)
        answer = self.call(lambda client: client.place(service, poa=poa, service_class=service_class, version=version))
        assert answer.datacenter, answer
        self.users[service] = User(poa, service_class)
        if resident:
            self._residents.add(service)
        return answer.datacenter

    def move(self, service, poa):
        version = next(self._versions)
        self._residents.discard(service)
        self.call(lambda client: self._move(client, service, poa, version))

    def hosts(self):
        async def everybody(client):
            return whole(await client.placements())

        return {user.service: user.datacenter for user in self.call(everybody)}

    @contextmanager
    def traffic(self, poas):
        """Fails if a handover is rejected, or if a resident is ever reported to have no host."""
        stop = threading.Event()
        before, running = self.handovers, _start(self._run(poas, stop))
        try:
            eventually(lambda: running.done() or self.handovers > before)
            yield
            during = self.handovers
            eventually(lambda: running.done() or self.handovers > during + 10)
        finally:
            stop.set()
        running.result()

    def check(self, topology):
        """Every promise, against all that was acknowledged. Then everybody leaves, and all must be free."""
        eventually(lambda: self._assert_kept(topology))
        for service, user in list(self.users.items()):
            self.call(lambda client, service=service, user=user: client.release(service, poa=user.poa))
        self.users.clear()
        self._residents.clear()
        eventually(lambda: self._assert_kept(topology))

    def _assert_kept(self, topology):
        assert all(self.hosts().values())
        assert self.call(lambda client: inspect(client, topology, self.users)) == []

    def _client(self):
        return Client(self._target, tls_dir=self._tls_dir, timeout_s=5)

    async def _run(self, poas, stop):
        async with self._client() as client, asyncio.TaskGroup() as tasks:
            watching = tasks.create_task(_persist(lambda: self._watch(client), patience_s=None))
            roamers = sorted(self.users.keys() - self._residents)
            await asyncio.gather(*(self._roam(client, service, poas, stop) for service in roamers))
            watching.cancel()

    async def _watch(self, client):
        async with aclosing(client.watch()) as updates:
            async for update in updates:
                for user in update.placements:
                    assert user.datacenter or user.service not in self._residents or user.state == "moved", user

    async def _roam(self, client, service, poas, stop):
        draw = random.Random(service)
        while not stop.is_set():
            poa, version = draw.choice([poa for poa in poas if poa != self.users[service].poa]), next(self._versions)
            await _persist(lambda poa=poa, version=version: self._move(client, service, poa, version))
            self.handovers += 1
            await asyncio.sleep(0.2)

    async def _move(self, client, service, poa, version):
        old = self.users[service]
        answer = await client.move(service, poa=poa, from_poa=old.poa, service_class=old.service_class, version=version)
        assert answer.datacenter, answer
        self.users[service] = old._replace(poa=poa)


def _start(work):
    return asyncio.run_coroutine_threadsafe(work, _loop())


@cache
def _loop():
    """gRPC wants one event loop a process, and the traffic must go on while a test blocks on kubectl."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop


async def _persist(call, patience_s=PATIENCE_S):
    async with asyncio.timeout(patience_s):
        while True:
            try:
                return await call()
            except UnavailableError:
                await asyncio.sleep(0.2)
