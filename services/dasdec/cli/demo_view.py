"""What the demo shows: the tree with its load, the latest migrations, and a summary."""

from collections import Counter, deque

from rich.console import Console
from rich.text import Text

from dasdec.check.promises import Promise, User, in_reach
from dasdec.cli.tree_view import load_bar, outline
from dasdec.model.topology import Topology
from dasdec.replay import Progress, ReplayReport

_MIGRATIONS_SHOWN = 5
_PROMISES = {
    Promise.CAPACITY: "no datacenter held more than its capacity",
    Promise.LATENCY: "every service was within its latency of its user",
    Promise.ONE_INSTANCE: "every service had one host",
    Promise.NO_VICTIMS: "no service was dropped to make room",
    Promise.AN_ANSWER: "every request was answered",
    Promise.NO_LEAKS: "when all had left, every datacenter was wholly free",
}


class DemoView:
    def __init__(self, topology: Topology, seconds: int, console: Console) -> None:
        self._topology = topology
        self._seconds = seconds
        self._console = console
        self._rows = list(outline(topology.root, topology.children.__getitem__, console))
        self._hosts: dict[str, str] = {}
        self._migrations = 0
        self._latest: deque[Text] = deque([Text()] * _MIGRATIONS_SHOWN, maxlen=_MIGRATIONS_SHOWN)

    def frame(self, progress: Progress) -> Text:
        """Call it for every second, since it counts migrations from one call to the next."""
        users, hosts = progress.audit.users, progress.audit.hosts
        arrivals: Counter[str] = Counter()
        for service, host in hosts.items():
            if service in users and (old := self._hosts.get(service, host)) != host:
                arrivals[host] += 1
                self._migrations += 1
                self._latest.append(self._migration(service, users[service], old, host))
        self._hosts.update(hosts)
        title = Text.assemble(
            (f"second {progress.time + 1:3.0f} of {self._seconds}", "bold"),
            f"   {len(users)} users   {self._migrations} migrations   {progress.rejected} rejected",
        )
        return Text("\n").join([title, Text(), *self._tree(progress, arrivals), Text(), *self._latest])

    def summary(self, report: ReplayReport) -> Text:
        figures, broken = report.figures(), {breach.promise for breach in report.breaches}
        lines = [
            Text(),
            Text(
                f"{figures['events']:,} events, {figures['requests']:,} requests, {figures['rejected']:,} rejected, "
                f"{figures['migrations']:,} migrations, {figures['messages']:,} messages."
            ),
            Text(
                f"Answers took {figures['latency_p50_ms']:.1f} ms at the median, "
                f"and {figures['latency_p99_ms']:.1f} ms at the 99th percentile."
            ),
        ]
        for promise, wording in _PROMISES.items():
            verdict = ("BROKEN", "bold red") if promise in broken else ("    ok", "green")
            lines.append(Text.assemble(verdict, f"  {wording}"))
        return Text("\n").join(lines)

    def _tree(self, progress: Progress, arrivals: Counter[str]) -> list[Text]:
        topology, users = self._topology, progress.audit.users
        placed: Counter[tuple[str, str]] = Counter(
            (host, users[service].service_class)
            for service, host in progress.audit.hosts.items()
            if service in users and in_reach(topology, users[service], host)
        )
        width = max(len(guide + name) for name, guide in self._rows)
        lines = []
        for name, guide in self._rows:
            counts = {each: placed[name, each] for each in topology.classes}
            used = sum(
                count * topology.classes[each].cpu[topology.level[name]] for each, count in counts.items() if count
            )
            line = Text.assemble(
                (guide, "bright_black"),
                f"{name:{width - len(guide)}}  ",
                load_bar(used, topology.capacity[name], self._console),
                f" {used:4}/{topology.capacity[name]:<4}",
                *((f" {count:3} {each}", "" if count else "bright_black") for each, count in counts.items()),
            )
            if arrivals[name]:
                line.append(f"  +{arrivals[name]} moved in", "cyan")
            lines.append(line)
        return lines

    def _migration(self, service: str, user: User, old: str, new: str) -> Text:
        if not in_reach(self._topology, user, old):
            why = f"followed its user to {user.poa}"
        elif self._topology.level[new] < self._topology.level[old]:
            why = "went down, to make room"
        else:
            why = "went up, where it costs less"
        return Text.assemble(f"{service:>5} {user.service_class:<7}", (f"{old:>6} -> {new:<6}", "cyan"), f"  {why}")
