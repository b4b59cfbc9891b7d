import asyncio
import json
import re
import shlex
import subprocess

from tests.conftest import ROOT


async def test_the_documented_call_to_sfs_works(plant, tool):
    tree = plant({"datacenters": [{"name": "cloud"}, {"name": "poa-0", "parent": "cloud"}]})
    await tree.start()
    await tree.settled()
    page = (ROOT / "docs/internals/links.md").read_text(encoding="utf-8")
    flags = re.search(r"^grpcurl (.*?)```", page, re.DOTALL | re.MULTILINE)[1].replace("\\\n", "")
    flags = shlex.split(flags.replace("127.0.0.1:7700", tree.addresses["cloud"]))
    process = await asyncio.create_subprocess_exec(tool("grpcurl"), *flags, stdout=subprocess.PIPE)
    assert json.loads((await process.communicate())[0]) == {"accepted": 1}
    await tree.check()
    assert tree["poa-0"].driver.core.counts["orphan_released"] == 1
