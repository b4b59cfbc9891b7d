"""The folder that a datacenter shares with HAProxy is private, and nobody's own file in it is replaced."""

import stat

import pytest
from tests.gateway.rig import topology_with

from dasdec.model.errors import InputError
from dasdec.node.gateway.setup import write_folder


def write(folder, listen="127.0.0.1:8080"):
    topology = topology_with("")
    write_folder(folder, listen, topology.local_config("home"), topology.gateway("home"))


@pytest.fixture
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("g")


@pytest.mark.parametrize("name", ["haproxy.cfg", "ask.lua", "routes.map", "door.sock", "haproxy.sock"])
def test_a_users_own_file_is_named_and_left_alone(folder, name):
    (folder / name).write_text("mine\n")
    with pytest.raises(InputError, match=f"{name} was not written by DASDEC.*--gateway-dir"):
        write(folder)
    assert {path.name: path.read_text() for path in folder.iterdir()} == {name: "mine\n"}


def test_its_own_files_are_replaced_until_they_are_edited(folder):
    configuration = folder / "haproxy.cfg"
    configuration.write_text("# Written by the datacenter each time that it starts.\nglobal\n")
    (folder / "draft").write_text("mine")
    write(folder)
    write(folder, "127.0.0.1:9090")
    text = configuration.read_text()
    assert ("127.0.0.1:9090" in text, (folder / "draft").read_text()) == (True, "mine")
    for edited in (text.replace("5m", "6m"), text + "listen mine\n"):
        configuration.write_text(edited)
        with pytest.raises(InputError, match="has been edited"):
            write(folder)
        assert configuration.read_text() == edited


async def test_nothing_in_it_is_for_other_users(start):
    city = await start(gateway={"auth": "none", "trustedProxies": ["192.0.2.0/24"]})
    folder = city.folder("home")
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.glob("[!.]*"))}
    assert len(modes) > 8
    assert {name for name, mode in modes.items() if mode & 0o077} == set()
