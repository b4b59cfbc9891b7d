"""Hosts in network namespaces of their own, on a network that is slow, and that can be cut. It needs root."""

import asyncio
import ctypes
import os
import secrets
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

_CLONE_NEWNET = 0x40000000
_NO_INBOUND = """
table inet firewall {
  chain input { type filter hook input priority 0; iifname "wan" tcp flags & (syn | ack) == syn counter drop; }
}"""
_CUT = """
table inet cut {
  chain input { type filter hook input priority -1; iifname "wan" drop; }
  chain output { type filter hook output priority -1; oifname "wan" drop; }
}"""


def why_unavailable():
    """Being root is not enough in a container."""
    probe = subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True, text=True)
    if os.geteuid() or probe.returncode:
        return "making network namespaces needs root"
    return "" if os.path.exists("/dev/net/tun") else "delaying a link needs /dev/net/tun"


class Network:
    """No namespace has a route beyond the others, so nothing that is sent here leaves the machine."""

    def __init__(self, directory):
        self.ip = {}
        self._directory = directory
        self._prefix = f"dasdec-{secrets.token_hex(4)}"
        self._made = ExitStack()
        self._doors = []
        self._pumps = set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for door in self._doors:
            door.close()
        for pump in self._pumps:
            pump.cancel()
        self._made.close()

    def add(self, host, *, delay_ms=0, inbound=True):
        """`delay_ms` is in each direction. Without `inbound`, no other host can open a connection to this one."""
        if not self.ip:
            self._add_namespace("wan")
            self._ip("wan", "link add switch type bridge", "link set switch up")
        number = len(self.ip) + 1
        self.ip[host], port = f"10.77.0.{number}", f"port{number}"
        self._add_namespace(host)
        # Ports of its own, so that a probe for another host's process cannot find one of this host's by chance.
        ports = f"{30_000 + 4000 * number} {33_999 + 4000 * number}"
        self.run(host, "tee", "/proc/sys/net/ipv4/ip_local_port_range", input=ports)
        self._ip("wan", f"link add {port} type veth peer name wan netns {self._namespace(host)}", f"link set {port} up")
        self._ip(host, f"address add {self.ip[host]}/24 dev wan", "link set wan up")
        self._ip("wan", f"link set {self._delay(port, delay_ms) if delay_ms else port} master switch")
        if not inbound:
            self.run(host, "nft", "-f", "-", input=_NO_INBOUND)

    def cut(self, host):
        """Packets vanish, and nobody is told."""
        self.run(host, "nft", "-f", "-", input=_CUT)

    def heal(self, host):
        self.run(host, "nft", "delete table inet cut")

    def inbound_attempts(self, host):
        """How many packets have tried to open a connection to a host that takes none."""
        words = self.run(host, "nft", "list table inet firewall").split()
        return int(words[words.index("packets") + 1])

    def command(self, host, *command):
        return ["ip", "netns", "exec", self._namespace(host), *map(str, command)]

    def run(self, host, *command, status=0, **options):
        result = subprocess.run(self.command(host, *command), capture_output=True, text=True, **options)
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout

    def start(self, host, *command, log):
        """It is ended with the network, if not before."""
        with log.open("a") as output:
            process = subprocess.Popen(
                self.command(host, *command), stdin=subprocess.PIPE, stdout=output, stderr=output
            )
        self._made.callback(_end, process)
        return process

    def socket(self, host):
        """A socket stays in the namespace that it was made in, whichever thread uses it."""

        def make():
            with open(f"/run/netns/{self._namespace(host)}") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET) == 0
            return socket.socket()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()

    async def door(self, host, port):
        """An address on the test's own loopback that leads to that port on the host's, as for a user at the host."""

        async def serve(reader, writer):
            self._pumps.add(asyncio.current_task())
            with self.socket(host) as inner, suppress(OSError, asyncio.CancelledError):
                try:
                    inner.setblocking(False)
                    await asyncio.get_running_loop().sock_connect(inner, ("127.0.0.1", port))
                    far_reader, far_writer = await asyncio.open_connection(sock=inner.dup())
                    await asyncio.gather(_pump(reader, far_writer), _pump(far_reader, writer))
                finally:
                    writer.close()

        self._doors.append(await asyncio.start_server(serve, "127.0.0.1", 0))
        return f"127.0.0.1:{self._doors[-1].sockets[0].getsockname()[1]}"

    def _namespace(self, host):
        return f"{self._prefix}-{host}"

    def _add_namespace(self, host):
        subprocess.run(["ip", "netns", "add", self._namespace(host)], check=True)
        self._made.callback(subprocess.run, ["ip", "netns", "delete", self._namespace(host)], check=True)
        self._ip(host, "link set lo up")

    def _ip(self, host, *commands):
        self.run(host, "ip", "-batch", "-", input="\n".join(commands) + "\n")

    def _delay(self, port, delay_ms):
        """Not every kernel has netem, so frames go by two taps through wirefilter. Returns the far one."""
        near, far, hub = f"{port}-near", f"{port}-far", self._directory / port
        self._ip(
            "wan",
            f"link add {port}-bridge type bridge",
            *(f"tuntap add {tap} mode tap" for tap in (near, far)),
            *(f"link set {device} master {port}-bridge" for device in (port, near)),
            *(f"link set {device} up" for device in (near, far, f"{port}-bridge")),
        )
        log = self._directory / f"{port}.log"
        switch = self.start("wan", "vde_switch", "--hub", "--tap", near, "--sock", hub, log=log)
        while not (hub / "ctl").exists():
            assert switch.poll() is None, log.read_text()
            time.sleep(0.01)
        self.start("wan", "wirefilter", "-v", f"{hub}:tap://{far}", "-d", delay_ms, log=log)
        return far


async def _pump(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    finally:
        writer.close()


def _end(process):
    process.terminate()
    try:
        process.wait(30)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    process.stdin.close()
