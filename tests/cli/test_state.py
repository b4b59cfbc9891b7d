"""`dasdec state`, and the checkpoint's line in `get` and `explain`, against a real cluster."""

import json
import subprocess
import urllib.request

import pytest
from tests.live.rig import dasdec, running, up, write_topology
from tests.node.state.admin_rig import files_in, spec_of, stateful, tar_of

from dasdec.model.errors import InputError
from dasdec.model.topology import Topology

SPEC = spec_of(stateful(state={"checkpoint": "200ms"}))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with up(write_topology(tmp_path_factory.mktemp("up") / "topology.yaml", SPEC)) as (_, cluster):
        yield lambda *words, **expected: dasdec(*map(str, words), "--target", cluster["target"], **expected)


@pytest.mark.parametrize(("suffix", "flag"), [(".tar", ""), (".tar.gz", "z"), (".tar.xz", "J")])
def test_a_tar_is_served_to_its_user_and_exported_again(run, tmp_path, suffix, flag):
    (tmp_path / "note").write_text("hello")
    subprocess.run(["tar", f"-c{flag}f", "given", "note"], cwd=tmp_path, check=True)
    assert run("state", "import", suffix, tmp_path / "given").stdout == f"imported 5 bytes for {suffix}\n"
    assert run("state", "list").stdout.splitlines()[1].split()[:5] == [suffix, "notes", "asleep", "5", "bytes"]
    placed = json.loads(run("place", suffix, "--poa", "e1", "--class", "notes", "--wait", "--json").stdout)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{placed['endpoint']}/note") as note:
        assert note.read() == b"hello"

    out = tmp_path / f"out{suffix}"
    assert json.loads(run("state", "export", suffix, out, "--json").stdout)["size"] == 5
    listed = subprocess.run(["tar", f"-t{flag}"], input=out.read_bytes(), check=True, capture_output=True)
    assert (listed.stdout, out.stat().st_mode & 0o777) == (b"note\n", 0o600)
    for command in ("get", "explain"):
        assert "\n  Its checkpoint is " in run(command, suffix).stdout
        assert json.loads(run(command, suffix, "--json").stdout)["checkpoint"]["problem"] == ""

    assert "is attached" in run("state", "delete", suffix, status=2).stderr
    run("release", suffix)
    run("state", "delete", suffix)
    assert json.loads(run("state", "list", "--json").stdout) == {"folders": []}


def test_files_that_are_wrong_are_named_and_none_is_lost(run, tmp_path):
    (tar := tmp_path / "a.tar").write_bytes(tar_of(a=b"kept").read())
    run("state", "import", "ann", tar)
    assert "give --force" in run("state", "export", "ann", tar, status=2).stderr
    for _ in range(2):
        run("state", "export", "ann", out := tmp_path / "out.tgz")
    assert "has no folder" in run("state", "export", "nobody", out, status=1).stderr
    (cut := tmp_path / "cut.tgz").write_bytes(out.read_bytes()[:-4])
    (text := tmp_path / "text").write_text("no tar")
    for file, complaint in ((cut, f"cannot read {cut}"), (tmp_path / "absent", "No such file"), (text, "not a tar")):
        assert complaint in run("state", "import", "ann", file, status=2).stderr
    with out.open("rb") as file:
        assert files_in(file) == {"a": b"kept"}
    assert [each["state"] for each in json.loads(run("state", "list", "--json").stdout)["folders"]] == ["asleep"]
    run("state", "delete", "ann")


async def test_a_local_cluster_keeps_its_root_until_its_sleeping_folders_are_in_a_bucket(s3):
    top, *rest = SPEC["datacenters"]
    taller = {"datacenters": [{"name": "sky"}, top | {"parent": "sky"}, *rest]}
    settings = s3.settings()
    bucket = {"archive": {"bucket": settings.bucket, "prefix": settings.prefix, "endpoint": settings.endpoint}}
    async with running(Topology.from_spec(SPEC)) as (cluster, client):
        await client.import_folder("ann", tar_of(a=b"kept"))
        with pytest.raises(InputError, match="cloud must stay the root"):
            await cluster.reshape(Topology.from_spec(SPEC | taller))
        await cluster.reshape(Topology.from_spec(SPEC | bucket))
        await cluster.reshape(Topology.from_spec(SPEC | bucket | taller))
        async with cluster.client() as above:
            assert [(folder.service, folder.size) for folder in await above.folders()] == [("ann", 4)]
