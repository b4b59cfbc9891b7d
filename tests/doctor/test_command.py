"""`dasdec doctor` itself: what it prints, and how it exits."""

import asyncio
import json
import re
import shutil
import subprocess

import pytest
from tests.conftest import ROOT
from tests.doctor.rig import EVERYONE
from tests.live.rig import DASDEC, PATIENCE_S, dasdec, silent_address
from tests.node.tree import eventually

from dasdec.cli.doctor import _print_findings
from dasdec.doctor.faults import Fault


async def doctor(target, *flags, status):
    return (await asyncio.to_thread(dasdec, "doctor", "--target", target, *flags, status=status)).stdout


async def test_it_exits_1_and_says_what_to_do_and_what_it_could_not_see(tree):
    await tree.stop("metro")
    await eventually(lambda: "metro" not in tree["cloud"].links.sessions)
    headline, message, advice, _, unseen, summary = (await doctor(tree.addresses["cloud"], status=1)).splitlines()
    assert headline == "fault: ChildLost, seen from cloud"
    assert message.startswith("    metro has not been linked since")
    assert advice.startswith("    To do: See whether metro is running")
    assert unseen == "Not examined: home, metro"
    assert summary == "default: examined 2 datacenters from cloud down; 1 fault and 0 warnings"

    told = json.loads(await doctor(tree.addresses["cloud"], "--json", status=1))
    seen = {"datacenter": "cloud", "check": "reach", "reason": "ChildLost", "warning": False}
    assert told == {
        "topology": "default",
        "datacenter": "cloud",
        "findings": [seen | {"message": message.strip(), "advice": advice.removeprefix("    To do: ")}],
        "examined": ["cloud", "park"],
        "unexamined": ["home", "metro"],
        "withheld": [],
    }


async def test_it_exits_0_for_an_administrator_of_a_sound_tree_and_2_for_a_client(secure, tmp_path):
    told = json.loads(await doctor(secure.addresses["cloud"], "--json", "--tls-dir", tmp_path / "admin", status=0))
    assert (told["findings"], told["examined"]) == ([], EVERYONE)
    assert "NotPermitted" in await doctor(secure.addresses["cloud"], "--tls-dir", tmp_path / "client", status=2)


async def test_it_exits_3_if_the_target_cannot_be_examined():
    with silent_address() as address:
        printed = await doctor(address, status=3)
    assert printed.startswith("fault: NothingListening, seen from this machine\n")
    assert printed.endswith("No datacenter was examined.\n")


def test_a_well_formed_name_that_no_dns_answers():
    alone = ["unshare", "--net", "--map-root-user"]  # with no network, so that the query goes nowhere
    if not shutil.which("unshare") or subprocess.run([*alone, "true"], capture_output=True, check=False).returncode:
        pytest.skip("needs a network namespace of its own")
    command = [*alone, *DASDEC, "doctor", "--target", "cloud.invalid:7700", "--json"]
    result = subprocess.run(command, capture_output=True, timeout=PATIENCE_S, check=False)
    (found,) = json.loads(result.stdout)["findings"]
    assert (result.returncode, found["reason"]) == (3, "NameUnresolved")


def test_a_flood_of_one_fault_does_not_bury_another_and_text_stays_text(capsys):
    flood = [Fault.CERTIFICATE_EXPIRED.at(f"poa-{n}", "it expired") for n in range(100)]
    _print_findings([*flood, Fault.GATEWAY_DOWN.at("home", "\x1b[2J\nfault: forged")])
    printed = capsys.readouterr().out
    assert len(re.findall("^fault: ", printed, re.MULTILINE)) == 6
    assert "and 95 more CertificateExpired, seen from poa-5, " in printed
    assert "\x1b" not in printed


@pytest.mark.parametrize("fault", Fault, ids=lambda fault: fault.reason)
def test_every_fault_is_in_the_manual_and_is_looked_for_by_a_test(fault):
    assert f"| `{fault.reason}`" in (ROOT / "docs/guides/troubleshoot.md").read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests/doctor").glob("test_*.py"))
    assert re.search(rf'"{fault.reason}[@"]', tests)
