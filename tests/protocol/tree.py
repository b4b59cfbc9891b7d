"""A simulated tree that a test drives by hand, and that keeps a transcript."""

import os
from collections import Counter
from pathlib import Path

from dasdec.check.promises import User, check_settled
from dasdec.model.topology import Topology
from dasdec.protocol.admission import Admission
from dasdec.protocol.messages import Answer, Ask, Cause, Origin, Request, Verb
from dasdec.protocol.output import Decided, Migrated, Status, Unlink, UserRow
from dasdec.sim.network import Network
from dasdec.transcript import describe


def topology_of(datacenters, classes, algorithm="dasdec", link_delay=None, **protocol):
    """`datacenters` reads "name:cpu name<parent:cpu ...", and `classes` maps a name to its CPU at each level."""
    entries = []
    for word in datacenters.split():
        names, cpu = word.split(":")
        name, _, parent = names.partition("<")
        entries.append({"name": name, "parent": parent or None, "cpu": int(cpu)})
    costs = [544, 278, 148, 86, 58, 47]
    listed = [{"name": name, "cpu": cpu, "cost": costs[: len(cpu)]} for name, cpu in classes.items()]
    spec = {"datacenters": entries, "serviceClasses": listed, "protocol": {"algorithm": algorithm, **protocol}}
    return Topology.from_spec(spec | {"linkDelay": link_delay} if link_delay else spec)


class Tree:
    def __init__(self, topology):
        self.topology = topology
        self.lines, self.notices, self.sent = [], [], []
        self.network = Network(topology, 0, self._on_notice)
        self.network.tap = self._on_send
        self.requests, self.answers = {}, {}
        self.left_at_version = Counter()  # as the API asks, an id that comes back outranks its earlier attachments

    def __getitem__(self, name):
        return self.network.datacenters[name]

    def _on_send(self, sender, receiver, batch):
        self.sent += batch
        self.lines += [f"  {sender} -> {receiver}  {describe(message)}" for message in batch]

    def _on_notice(self, notice):
        if isinstance(notice, Answer):
            self.answers[notice.ticket] = notice
            return
        if isinstance(notice, Decided):
            host = next(n for n in reversed(self.notices) if isinstance(n, Status)).host  # it comes just before
            self.lines.append(f"  {notice.request.service} is {f'on {host}' if host else 'rejected'}")
        self.notices.append(notice)

    def call(self, name, method, *arguments):
        getattr(self[name], method)(self.network.now, *arguments)
        self.network.flush(self[name])

    def ask(self, entry, verb, service, *fields, **named):
        """Returns the ticket under which `answers` will have the answer."""
        ticket = len(self.answers) + 1
        self.answers[ticket] = None
        self.call(entry, "call", Ask(ticket, verb, service, *fields, **named))
        return ticket

    def answer(self, entry, verb, service, *fields, **named):
        ticket = self.ask(entry, verb, service, *fields, **named)
        self.run(0.1)
        return self.answers[ticket]

    def _request(self, service, poa, service_class, pinned=False):
        service_class = service_class or next(iter(self.topology.classes))
        self.requests[service] = Request(service, poa, service_class, self.left_at_version[service] + 1, pinned)
        return self.requests[service]

    def given(self, service, poa, host, service_class=None, pinned=False):
        """Start from a service that is already placed."""
        request = self._request(service, poa, service_class, pinned)
        row = UserRow(request, "", 0, False, None, called_at=self[poa].context.wall_s)
        self[poa].records.restore(row)
        self[poa].leases.begin(service, Origin.ABOVE, leased=False)
        self[poa].updates.tell_parent(present=[service])
        self.network.flush(self[poa])
        self[host].hosting.host(request, 1, Cause.REQUEST)
        self[host]._hand_on_events()
        self.network.flush(self[host])
        self.run(0.003)
        self.lines = [
            *(line for line in self.lines if line.startswith("given")),
            f"given {service} at {poa}, on {host}",
        ]
        self.sent.clear()

    def place(self, service, poa, service_class=None, wait_s=0, pinned=False):
        self.lines.append(f"{service} arrives at {poa}")
        request = self._request(service, poa, service_class, pinned)
        return self.ask(poa, Verb.PLACE, *request[:4], pinned=pinned, wait_s=wait_s)

    def crowd(self, arrivals, wait_s=0):
        """`arrivals` reads "poa:class poa:class ...", and they come a tenth of a second apart."""
        for number, arrival in enumerate(arrivals.split()):
            self.place(f"u{number}", *arrival.split(":"), wait_s=wait_s)
            self.run(0.1)

    def move(self, service, poa, service_class=""):
        old = self.requests[service]
        self.lines.append(f"{service} moves to {poa}")
        new = old._replace(poa=poa, service_class=service_class or old.service_class, version=old.version + 1)
        self.requests[service] = new
        return self.ask(poa, Verb.MOVE, *new[:4])

    def leave(self, service):
        self.lines.append(f"{service} leaves")
        request = self.requests.pop(service)
        self.left_at_version[service] = request.version
        return self.ask(request.poa, Verb.RELEASE, service, version=request.version)

    def cut(self, child):
        parent = self.topology.parent[child]
        self.call(child, "link_down", parent)
        self.call(parent, "link_down", child)

    def mend(self, child):
        parent = self.topology.parent[child]
        self.call(parent, "link_up", child)
        self.call(child, "link_up", parent)

    def change(self, topology, *names):
        """Those datacenters take it in place, or all do. Returns the neighbours whose links they end."""
        self.topology, seen = topology, len(self.notices)
        for name in names or topology.level:
            local = topology.local_config(name)
            assert (self[name].needs_reload(local), self[name].objection(local)) == (False, "")
            self.call(name, "reconfigure", local, Admission())
        return [notice.neighbour for notice in self.notices[seen:] if isinstance(notice, Unlink)]

    def run(self, seconds=1):
        end = self.network.now + seconds
        self.network.run(until=end)
        self.network.now = end

    def status(self, service):
        return self[self.requests[service].poa].status(service)

    def host(self, service):
        return self.status(service).host

    def hosts(self):
        return {service: self.host(service) for service in self.requests}

    def migrations(self):
        return [(n.copy.request.service, n.copy.host, n.cause) for n in self.notices if isinstance(n, Migrated)]

    def count(self, path):
        return sum(datacenter.counts[path] for datacenter in self.network.datacenters.values())

    def breaches(self):
        users = {service: User(request.poa, request.service_class) for service, request in self.requests.items()}
        holdings = [self[name].holdings() for name in self.topology.level]
        return list(check_settled(self.topology, holdings, users))

    def assert_transcript(self, name):
        """REWRITE_TRANSCRIPTS=1 writes the file instead; read the diff before you commit it."""
        path, text = Path(__file__).parent / "transcripts" / f"{name}.txt", "\n".join(self.lines) + "\n"
        if os.environ.get("REWRITE_TRANSCRIPTS"):
            path.write_text(text)
        assert text == path.read_text()
        assert self.breaches() == []
