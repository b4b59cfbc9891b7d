import pytest
from tests.sites.network import Network, why_unavailable
from tests.sites.rig import Sites


@pytest.fixture
async def three_sites(tmp_path_factory, tool):
    """They have not started."""
    tool("unshare")
    if reason := why_unavailable():
        pytest.skip(reason)
    for program in ("ip", "nft", "vde_switch", "wirefilter"):  # some are on root's PATH alone
        tool(program)
    directory = tmp_path_factory.mktemp("sites")  # short, for the sockets in it
    with Network(directory) as network:
        sites = Sites(directory, network)
        yield sites
        await sites.close()
