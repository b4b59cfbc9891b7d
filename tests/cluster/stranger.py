"""A caller with no certificate: `python3 - AUTHORITY_PEM HOST:PORT...`. It tries every method at each address.

It prints as JSON, by address and method, the name of the status, both without TLS and with it.
"""

import importlib
import json
import pkgutil
import sys

import grpc
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from dasdec import v1

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.ssl_target_name_override", "datacenter.dasdec")]
ours = [name for _, name, _ in pkgutil.iter_modules(v1.__path__, "dasdec.v1.") if name.endswith("_pb2")]
METHODS = [
    f"/{service.full_name}/{method.name}"
    for module in (*map(importlib.import_module, ours), health_pb2, reflection_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
]


def status(channel, method):
    call = channel.stream_stream(method)(iter([b""]), timeout=10)
    try:
        next(call, None)
    except grpc.RpcError as error:
        return error.code().name
    call.cancel()
    return "OK"


def attempts(address, authority):
    with (
        grpc.insecure_channel(address, OPTIONS[:1]) as plain,
        grpc.secure_channel(address, grpc.ssl_channel_credentials(authority or None), OPTIONS) as secure,
    ):
        return {method: [status(plain, method), status(secure, method)] for method in METHODS}


# It believes the datacenter, so that it is the datacenter which refuses.
authority, *addresses = sys.argv[1:]
print(json.dumps({address: attempts(address, authority.encode()) for address in addresses}))
