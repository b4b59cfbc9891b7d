"""A child's way to its parent, tried afresh: a link can outlive the name and the certificate that it was made with."""

import asyncio
import time
from contextlib import suppress

import grpc
from grpc import StatusCode

from dasdec.doctor import clocks
from dasdec.doctor.faults import Fault, Finding
from dasdec.node import limits
from dasdec.node.doctor import refusals
from dasdec.node.doctor.target import Target
from dasdec.node.errors import CallError, parse
from dasdec.node.identity import datacenter_identity
from dasdec.node.rpc.transport import explain
from dasdec.node.security.enrolment import other_site
from dasdec.v1 import doctor_pb2 as pb

SERVICE = "dasdec.v1.DoctorService"


async def check(target: Target) -> list[Finding]:
    if (parent := target.config.local.parent) is None:
        return []
    found: list[Finding] = []
    try:
        async with asyncio.timeout(limits.CONNECT_TIMEOUT_S), target.dialler.dial(parent, ping=False) as channel:
            asked_at = time.time()
            data = await channel.unary_unary(f"/{SERVICE}/Identify")(b"")
            found = clocks.compare(target.name, parent, asked_at, parse(pb.IdentifyResponse, data).time)
    except CallError as error:  # this end will not dial
        return [refusals.by_parent(target, parent, error)]
    except (grpc.aio.AioRpcError, TimeoutError) as error:
        code = error.code() if isinstance(error, grpc.aio.AioRpcError) else StatusCode.DEADLINE_EXCEEDED
        if code is StatusCode.FAILED_PRECONDITION:
            return [refusals.by_parent(target, parent, error)]
        if code is not StatusCode.UNIMPLEMENTED:  # some gRPC server answered, so the way is open
            if blocked := await _walk(target, parent):
                return blocked
            if parent in target.links.sessions:
                message = f"{parent} is linked, and did not answer a new call: {explain(error)}"
                return [Fault.NO_ANSWER.at(target.name, message, silent=parent)]
    return found + await _check_link(target, parent)


async def _walk(target: Target, parent: str) -> list[Finding]:
    from dasdec.doctor.connection import ConnectionCheck, Tls  # a datacenter that is well is spared its memory

    config, tls = target.config, None
    if target.tls:
        authorities = target.tls.trust.authorities(other_site(config, parent))
        tls = Tls(target.tls.directory, authorities, datacenter_identity(config.topology, parent))
    return await ConnectionCheck(target.name, parent, config.addresses[parent], tls).run()


async def _check_link(target: Target, parent: str) -> list[Finding]:
    """It waits for the next attempt, since the last may have met a fault that has since been mended."""
    uplink, sessions = target.dialling.uplink, target.links.sessions
    if uplink is None or not target.driver.serving:
        return []
    stale = uplink.failure
    with suppress(TimeoutError):
        async with asyncio.timeout(limits.LAST_REDIAL_S + limits.CONNECT_TIMEOUT_S):
            while parent not in sessions and uplink.failure is stale:  # noqa: ASYNC110
                await asyncio.sleep(limits.FIRST_REDIAL_S)
    if parent in sessions:
        return []
    return [refusals.by_parent(target, parent, uplink.failure or TimeoutError("its greeting has had no answer"))]
