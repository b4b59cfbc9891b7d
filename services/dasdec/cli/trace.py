"""`dasdec trace`: the messages between datacenters, as they pass."""

from datetime import UTC
from typing import Annotated, Any

import typer
from google.protobuf.json_format import MessageToDict

from dasdec.cli.calling import DEFAULT_TARGET, Target, TlsDir, run
from dasdec.cli.options import Json
from dasdec.cli.printing import print_json, print_timed, printable
from dasdec.client.tracing import follow_traces
from dasdec.v1 import placing_pb2, request_pb2, tracking_pb2
from dasdec.v1.probe_pb2 import Step, TraceRequest

_KINDS = {name for file in (placing_pb2, request_pb2, tracking_pb2) for name in file.DESCRIPTOR.message_types_by_name}


def trace(
    datacenters: Annotated[
        list[str] | None, typer.Argument(metavar="[DATACENTER]...", help="By default, the target.", show_default=False)
    ] = None,
    service: Annotated[
        str, typer.Option(metavar="ID", help="Only the messages that name this service.", show_default=False)
    ] = "",
    rpc: Annotated[
        list[str] | None, typer.Option(metavar="NAME,...", help="Only those of these RPCs, such as Sfs or PushDown.")
    ] = None,
    target: Target = DEFAULT_TARGET,
    tls_dir: TlsDir = None,
    as_json: Json = False,
) -> None:
    """Print each message that these datacenters send to a neighbour or receive from one, until interrupted."""

    def show(step: Step) -> None:
        if as_json:
            print_json(fields(step))
        else:
            print_timed(step.time.ToDatetime(UTC).astimezone(), printable(step.text))

    async def follow() -> None:
        rpcs = [name.strip() for names in rpc or () for name in names.split(",")]
        names = dict.fromkeys(datacenters or [""])
        requests = [TraceRequest(datacenter=name, service=service, rpcs=rpcs) for name in names]
        await follow_traces(target, tls_dir, requests, show)

    run(follow())


def fields(step: Step) -> dict[str, Any]:
    """A later release's datacenter may send a kind of message that this one cannot read. Its text still says all."""
    if step.message.TypeName().rpartition(".")[2] not in _KINDS:
        step.ClearField("message")
    return MessageToDict(step, preserving_proto_field_name=True)
