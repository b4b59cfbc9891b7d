"""Has a subtree examine itself. If its top cannot be asked, finds out why from here."""

import time
from pathlib import Path
from typing import NamedTuple

import grpc
from grpc import StatusCode

from dasdec.client import errors
from dasdec.client.channel import open_channel
from dasdec.doctor import certificates, clocks
from dasdec.doctor.connection import ConnectionCheck, Tls
from dasdec.doctor.faults import Fault, Finding, another_grpc_server, without_consequences
from dasdec.doctor.report import DoctorReport
from dasdec.model.names import ANY_DATACENTER
from dasdec.v1 import doctor_pb2 as pb
from dasdec.v1.doctor_pb2_grpc import DoctorServiceStub

# Shares of the caller's time. The rest is for the answer to travel, or for finding out why none came.
_TO_CONNECT = 0.2
_TO_EXAMINE = 0.7


class Examination(NamedTuple):
    topology: str  # these two are empty unless the target answered
    datacenter: str
    report: DoctorReport


async def examine(target: str, tls_dir: Path | None, timeout_s: float, name: str = "the target") -> Examination:
    """`name` is what findings call the target. Raises InputError if `target` or `tls_dir` is malformed."""
    deadline = time.monotonic() + timeout_s
    report, identity = DoctorReport(), pb.IdentifyResponse()
    async with open_channel(target, tls_dir) as channel:
        doctor = DoctorServiceStub(channel)
        try:
            asked_at = time.time()
            identity = await doctor.Identify(pb.IdentifyRequest(), timeout=timeout_s * _TO_CONNECT)
            name = identity.datacenter
            report.findings += clocks.compare("", name, asked_at, identity.time)
            request = pb.ExamineRequest()
            request.patience.FromMilliseconds(round(timeout_s * _TO_EXAMINE * 1000))
            async for response in doctor.Examine(request, timeout=deadline - time.monotonic()):
                report.add(DoctorReport.decode(response))
        except grpc.aio.AioRpcError as error:
            report.findings += await _diagnose(error, target, tls_dir, name)
    report.sort()
    return Examination(identity.topology, identity.datacenter, report)


async def _diagnose(error: grpc.aio.AioRpcError, target: str, tls_dir: Path | None, name: str) -> list[Finding]:
    if error.code() is StatusCode.UNIMPLEMENTED:
        return [another_grpc_server("", target)]
    cause = str(errors.from_rpc(error, target))
    if error.code() is StatusCode.PERMISSION_DENIED:
        return [Fault.NOT_PERMITTED.at("", cause)]
    tls = Tls(tls_dir, (tls_dir / "ca.crt").read_bytes(), ANY_DATACENTER) if tls_dir else None
    found = without_consequences(_check_own(tls_dir), await ConnectionCheck("", name, target, tls).run())
    return found or [Fault.NO_ANSWER.at("", cause, silent=name)]


def _check_own(tls_dir: Path | None) -> list[Finding]:
    if tls_dir and (own := certificates.first_in((tls_dir / "tls.crt").read_bytes())):
        return certificates.check_life("", str(tls_dir / "tls.crt"), own)
    return []
