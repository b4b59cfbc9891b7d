from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc import StatusCode
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest
from grpc_reflection.v1alpha.reflection_pb2_grpc import ServerReflectionStub


async def test_every_method_is_found_by_its_full_name(tree):
    call = ServerReflectionStub(tree.channel("cloud")).ServerReflectionInfo()

    async def ask(**request):
        await call.write(ServerReflectionRequest(**request))
        return await call.read()

    async def file_of(symbol):
        files = (await ask(file_containing_symbol=symbol)).file_descriptor_response.file_descriptor_proto
        return FileDescriptorProto.FromString(files[0])

    services = [service.name for service in (await ask(list_services="")).list_services_response.service]
    assert {"dasdec.v1.DatacenterService", "dasdec.v1.PlacementService", "dasdec.v1.ProbeService"} < set(services)
    for service in services:
        file = await file_of(service)
        for method in file.service[0].method:
            assert await file_of(f"{service}.{method.name}") == file
    for unknown in ("dasdec.v1.ProbeService.Nothing", "nothing", ".", ""):
        assert (await ask(file_containing_symbol=unknown)).error_response.error_code == StatusCode.NOT_FOUND.value[0]
    call.cancel()
