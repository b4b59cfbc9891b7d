"""Which fault it is when one end of a link refuses the other."""

import grpc
from grpc import StatusCode

from dasdec.doctor.faults import Fault, Finding, another_grpc_server
from dasdec.node.doctor.target import Target
from dasdec.node.errors import CallError
from dasdec.node.identity import datacenter_identity
from dasdec.node.links import version
from dasdec.node.rpc.transport import explain
from dasdec.node.security import addressee
from dasdec.v1.placement_pb2 import LinkRefusal


def by_parent(target: Target, parent: str, error: BaseException) -> Finding:
    name, cause, address = target.name, explain(error), target.config.addresses.get(parent)
    code = error.code() if isinstance(error, grpc.aio.AioRpcError) else isinstance(error, CallError) and error.code
    if addressee.is_complaint(cause):
        return Fault.WRONG_DATACENTER.at(name, cause, parent=parent)
    if code is StatusCode.FAILED_PRECONDITION:
        for refusal in target.handshake.refusals():
            if (refusal.neighbour, refusal.reason) == (parent, version.REASON):
                return Fault.LINK_VERSIONS_DIFFER.at(name, refusal.detail, child=name, parent=parent)
    if code is StatusCode.UNIMPLEMENTED:
        return another_grpc_server(name, address)
    message = f"{name} is not linked to {parent}: {cause}"
    if code is StatusCode.PERMISSION_DENIED:
        if cause.endswith(" has revoked"):
            return Fault.SITE_REVOKED.at(name, message)
        if not cause.endswith(f" names {datacenter_identity(target.config.topology, name)}"):
            return Fault.CERTIFICATE_REFUSED.at(name, message, other=parent)
        message = f"the topology of {parent} does not list {name} as its child"  # its name was right, and not enough
    elif code is not StatusCode.FAILED_PRECONDITION:
        return Fault.LINK_DOWN.at(name, message, parent=parent)
    return Fault.DISAGREEMENT.at(name, message, child=name, parent=parent)


def standing(name: str, refusal: LinkRefusal) -> Finding:
    """For a child whose greeting the datacenter `name` keeps refusing."""
    fault = Fault.LINK_VERSIONS_DIFFER if refusal.reason == version.REASON else Fault.DISAGREEMENT
    return fault.at(name, refusal.detail, child=refusal.neighbour, parent=name)
