"""The floor: gRPC servers that pass a few bytes up a chain and back, and do nothing else."""

from collections.abc import AsyncIterator

import grpc

SERVICE = "bench.Relay"
STREAM, UNARY = f"/{SERVICE}/Stream", f"/{SERVICE}/Unary"
PAYLOAD = bytes(40)  # about a request's size
_LEAN = [("grpc.http2.bdp_probe", 0), ("grpc.enable_channelz", 0)]  # as a datacenter's, or the floor would be too high


def connect(address: str) -> grpc.aio.Channel:
    return grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0), ("grpc.enable_retries", 0), *_LEAN])


async def start_relay(listen: str, parent: str | None) -> grpc.aio.Server:
    above = connect(parent) if parent else None
    call_above = above.unary_unary(UNARY) if above else None

    async def unary(request: bytes, _: object) -> bytes:
        return await call_above(request, wait_for_ready=True) if call_above else request

    async def stream(_: AsyncIterator[bytes], context: grpc.aio.ServicerContext) -> None:
        upward = above.stream_stream(STREAM)(wait_for_ready=True) if above else None
        while (message := await context.read()) is not grpc.aio.EOF:
            if upward:
                await upward.write(message)
                message = await upward.read()
            await context.write(message)

    handlers = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Stream": grpc.stream_stream_rpc_method_handler(stream),
    }
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(SERVICE, handlers)], options=_LEAN)
    server.add_insecure_port(listen)
    await server.start()
    return server
