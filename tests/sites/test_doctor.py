"""`dasdec doctor` at sites that no parent can dial, with a real firewall between them."""

import json


async def test_each_side_of_a_cut_says_what_it_sees(three_sites):
    sites = three_sites

    async def doctor(site, name, status):
        target = ("--target", f"127.0.0.1:{sites.port(name)}", "--tls-dir", sites.tls_dir(site))
        told = json.loads(await sites.dasdec(site, "doctor", "--json", *target, status=status))
        return [(found["reason"], found["datacenter"]) for found in told["findings"]], len(told["examined"])

    await sites.start()
    assert await doctor("core", "cloud", status=0) == ([], 7)
    assert sites.network.inbound_attempts("north") == 0
    sites.network.cut("north")
    assert await doctor("core", "cloud", status=1) == ([("ChildLost", "cloud")], 4)
    assert await doctor("north", "north", status=1) == ([("Unreachable", "north")], 3)
