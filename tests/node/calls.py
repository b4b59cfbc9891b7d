"""Short ways to write the calls of a user and of a child."""

from dasdec.node.links.version import LINK_VERSION
from dasdec.v1 import datacenter_pb2 as wire
from dasdec.v1 import placement_pb2 as pb
from dasdec.wire.schema import LINK, STREAMS


def place(service, poa, service_class="any", **more):
    return pb.PlaceRequest(service=service, poa=poa, service_class=service_class, **more)


async def execute(stub, *calls):
    """Sends them all on one stream without waiting for any, and gives their results in the same order."""
    kinds = {pb.PlaceRequest: "place", pb.MoveRequest: "move", pb.ReleaseRequest: "release", pb.GetRequest: "get"}
    commands = [pb.Command(tag=tag, **{kinds[type(call)]: call}) for tag, call in enumerate(calls)]
    requests = [pb.ExecuteRequest(commands=commands[start : start + 1000]) for start in range(0, len(calls), 1000)]
    results = [result async for response in stub.Execute(iter(requests)) for result in response.results]
    assert sorted(result.tag for result in results) == list(range(len(calls)))
    return sorted(results, key=lambda result: result.tag)


def hello(child="e1", parent="east", identity="test", **more):
    return wire.LinkRequest(
        datacenter=child, parent=parent, topology_identity=identity, link_version=LINK_VERSION, **more
    )


async def greet(stub, child="e1", parent="east"):
    """The call to Link, and the metadata that names its session."""
    link = stub.Link()
    await link.write(hello(child, parent))
    return link, (("dasdec-session", (await link.read()).session),)


async def open_session(stub, child="e1"):
    """The five calls, by method."""
    link, session = await greet(stub, child)
    return {rpc: link if rpc == LINK else getattr(stub, rpc)(metadata=session) for rpc in STREAMS}


def seek(service, poa="e1", service_class="mid", version=1, generation=1):
    request = {"service": service, "poa": poa, "service_class": service_class, "version": version}
    return {"request": request, "generation": generation}
