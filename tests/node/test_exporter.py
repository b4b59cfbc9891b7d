import asyncio
import subprocess
import urllib.request
from pathlib import Path

import pytest
from google.protobuf.duration_pb2 import Duration
from prometheus_client.parser import text_string_to_metric_families
from tests.node.calls import place
from tests.node.tree import eventually

from dasdec.node.exporter import FAMILIES, Exporter
from dasdec.protocol.admission import Admission
from dasdec.v1 import placement_pb2 as pb


def fetch(port):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics") as response:
        return response.read().decode()


@pytest.fixture
async def scrape(tree):
    """After a push-down, a rejection, and a move to another branch."""
    root = tree.placement()
    for service, poa, service_class in [("a", "e2", "mid"), ("b", "e2", "mid"), ("c", "e1", "low"), ("d", "e1", "mid")]:
        await root.Place(place(f"secret-{service}", poa, service_class))
    await root.Place(place("secret-e", "e1", "low"))
    await root.Move(pb.MoveRequest(service="secret-d", poa="w1"))
    await tree.settled()
    exporter = Exporter("127.0.0.1:0", list(tree.servers.values()))
    try:
        return await asyncio.to_thread(fetch, exporter.port)
    finally:
        await exporter.close()


def test_a_scrape_tells_what_happened_and_names_no_service(scrape):
    samples = [sample for family in text_string_to_metric_families(scrape) for sample in family.samples]

    def total(name, **labels):
        return sum(s.value for s in samples if s.name == f"dasdec_{name}" and labels.items() <= s.labels.items())

    assert "secret" not in scrape
    assert total("capacity_cpu") - total("available_cpu") == total("services", state="placed") == 4
    assert (total("users"), total("link_up"), total("serving")) == (5, 10, 6)
    assert (total("requests_total", outcome="placed"), total("requests_total", outcome="rejected")) == (5, 1)
    assert total("migrations_total", cause="push_down") == total("migrations_total", cause="critical") == 1
    assert total("push_downs_total", datacenter="east", role="started") == 1
    assert total("decision_seconds_count") == total("decision_seconds_bucket", le="+Inf") == 6
    assert total("admission_window", datacenter="cloud", lane="e1") == Admission().burst_window
    for rpc in ("Sfs", "PushUp", "PushDown", "Ack"):
        for name in ("control_plane_bytes_total", "control_plane_messages_total"):
            assert total(name, rpc=rpc, direction="sent") == total(name, rpc=rpc, direction="received") > 0


async def test_a_waiter_is_counted_once_at_its_poa(tree):
    root = tree.placement()
    for service in "abc":
        await root.Place(place(service, "e1", "mid"))
    call = root.Place(place("patient", "e1", "mid", wait_for_room=Duration(seconds=600)))
    await eventually(lambda: tree["east"].driver.core.waiters.by_request)
    exporter = Exporter("127.0.0.1:0", list(tree.servers.values()))
    try:
        families = text_string_to_metric_families(await asyncio.to_thread(fetch, exporter.port))
    finally:
        call.cancel()
        await exporter.close()
    counted = [s for family in families for s in family.samples if s.name == "dasdec_waiters" and s.value]
    assert [(s.labels["datacenter"], s.labels["class"], s.value) for s in counted] == [("e1", "mid", 1)]


def test_promtool_accepts_a_scrape(scrape, tool):
    checked = subprocess.run([tool("promtool"), "check", "metrics"], input=scrape, text=True, capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


def test_every_metric_is_documented():
    page = (Path(__file__).parents[2] / "docs/reference/metrics.md").read_text()
    assert [name for name in FAMILIES if f"`dasdec_{name}" not in page] == []
