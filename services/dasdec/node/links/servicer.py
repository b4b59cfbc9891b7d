"""The parent's end of its links: `DatacenterService`."""

import asyncio
import secrets
from functools import partial

import grpc

from dasdec.model.errors import InputError
from dasdec.model.local_config import LocalConfig
from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, invalid, parse, quote, unreachable
from dasdec.node.links import version
from dasdec.node.links.disagreement import Disagreement
from dasdec.node.links.session import Session
from dasdec.node.links.sites.handshake import REASON_KEY, SiteHandshake
from dasdec.node.links.table import Links
from dasdec.node.links.vetting import Vetter
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.security.access import Access, Context, is_plaintext
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Message, Seek
from dasdec.v1.datacenter_pb2 import LinkRequest, LinkResponse, SfsResponse
from dasdec.wire.frames import FrameError, decode
from dasdec.wire.schema import LINK, STREAMS

SERVICE = "dasdec.v1.DatacenterService"
SESSION_KEY = "dasdec-session"


def _session_name(context: Context) -> str | None:
    return next((str(value) for key, value in context.invocation_metadata() or () if key == SESSION_KEY), None)


def _set_trailers(context: Context, *more: tuple[str, str]) -> None:
    context.set_trailing_metadata(((version.VERSION_KEY, str(version.LINK_VERSION)), *more))


def _refusal(context: Context, disagreement: Disagreement) -> CallError:
    _set_trailers(context, (REASON_KEY, disagreement.reason))
    return CallError(grpc.StatusCode.FAILED_PRECONDITION, disagreement.detail)


class DatacenterServicer:
    def __init__(
        self, config: NodeConfig, driver: Driver, links: Links, access: Access, handshake: SiteHandshake
    ) -> None:
        self._identity = config.identity
        self._driver = driver
        self._links = links
        self._access = access
        self._handshake = handshake
        self._named: dict[str, tuple[str, Session]] = {}

    @property
    def _local(self) -> LocalConfig:
        return self._driver.config.local

    def handler(self, handlers: Handlers) -> grpc.GenericRpcHandler:
        # The session is checked before headers are sent too: a refusal after them races with the caller's write.
        wrapped = {
            rpc: handlers.wrap(partial(self._stream, rpc), partial(self._session_of, rpc), streams=True)
            for rpc in STREAMS
            if rpc != LINK
        }
        wrapped[LINK] = handlers.wrap(self._link, self._may_link, streams=True)
        return grpc.method_handlers_generic_handler(
            SERVICE, {name: grpc.stream_stream_rpc_method_handler(method) for name, method in wrapped.items()}
        )

    def _may_link(self, context: Context) -> None:
        """That another site has a child which this one does not list is a disagreement, and not an intrusion."""
        try:
            self._access.require_any_child(context)
        except CallError:
            if self._driver.config.sites and (stranger := self._access.stranger(context)):
                raise _refusal(context, self._handshake.unlisted(stranger)) from None
            raise

    async def _link(self, _: object, context: Context) -> None:
        _set_trailers(context)
        hello, witness = await self._greet(context), self._links.witness
        child = hello.datacenter
        witness.compare(child, hello.marks)
        name, session = secrets.token_hex(8), self._links.open(child)
        session.on_all_streams = partial(witness.remember, child, hello.marks)  # by then the child has read the answer
        self._named[name] = child, session
        try:
            await context.write(LinkResponse(session=name, marks=witness.greeting_for(child)).SerializeToString())
            session.attach(LINK, context)
            raise CallError(grpc.StatusCode.UNAVAILABLE, await session.ended())
        finally:
            del self._named[name]
            session.end("the connection was closed or lost")

    async def _greet(self, context: Context) -> LinkRequest:
        try:
            async with asyncio.timeout(limits.HANDSHAKE_TIMEOUT_S):
                data = await context.read()
        except TimeoutError:
            data = grpc.aio.EOF
        if data is grpc.aio.EOF:
            raise invalid("a call to Link must begin with a LinkRequest")
        hello, name = parse(LinkRequest, data), self._local.name
        between_sites, is_child = self._handshake.concerns(hello), hello.datacenter in self._local.children
        if mismatch := version.compare(name, version.LINK_VERSION, hello.datacenter, hello.link_version):
            self._access.require_child(context, hello.datacenter)
            raise _refusal(context, self._handshake.refuse(hello.datacenter, mismatch))
        if hello.parent != name:
            problem = f"this is {name}, not {quote(hello.parent)}"
        elif not between_sites and hello.topology_identity != self._identity:
            problem = f"{name} belongs to another topology"
        elif not between_sites and not is_child:
            problem = f"{quote(hello.datacenter)} is not a child of {name}"
        else:
            self._access.require_child(context, hello.datacenter)
            if disagreement := self._handshake.admit(hello):
                raise _refusal(context, disagreement)
            return hello
        raise CallError(grpc.StatusCode.FAILED_PRECONDITION, problem)

    def child_of(self, context: Context) -> str:
        """Whose session a call names. Raises CallError if none is open by that name, or if it is not the caller's."""
        return self._named_session("this call", context)[0]

    def _session_of(self, rpc: str, context: Context) -> Session | None:
        """None for `Sfs` with no session. Raises CallError if the caller may not make this call."""
        if rpc == "Sfs" and _session_name(context) is None:
            if not is_plaintext(context):
                self._access.require_any_child(context)
            return None
        return self._named_session(rpc, context)[1]

    def _named_session(self, rpc: str, context: Context) -> tuple[str, Session]:
        self._access.require_any_child(context)
        named = self._named.get(_session_name(context) or "")
        if named is None:
            raise CallError(grpc.StatusCode.FAILED_PRECONDITION, f"{rpc} needs a session that is open: call Link first")
        self._access.require_child(context, named[0])
        return named

    async def _stream(self, rpc: str, _: object, context: Context) -> None:
        session = self._session_of(rpc, context)
        if session is None:
            await self._take_seeks(context)
            return
        try:
            if rpc in session.streams:
                raise invalid(f"the session has a call to {rpc} already")
            session.attach(rpc, context)
            raise CallError(grpc.StatusCode.UNAVAILABLE, await session.ended())
        finally:
            session.end("the connection was closed or lost")

    async def _take_seeks(self, context: Context) -> None:
        """For a caller with no session. A PoA never keeps a copy of generation 0, so nothing of this lasts."""
        while (data := await context.read()) is not grpc.aio.EOF:
            try:
                messages, *_ = decode("Sfs", True, data)
                seeks = [self._as_from_child(message, context) for message in messages]
            except (FrameError, InputError) as error:
                raise invalid(str(error)) from None
            for child, seek in seeks:
                self._driver.apply(Datacenter.receive, child, [seek])
            await context.write(SfsResponse(accepted=len(seeks)).SerializeToString())

    def _as_from_child(self, message: Message, context: Context) -> tuple[str, Seek]:
        if not isinstance(message, Seek):
            raise InputError("only seeks can be sent with no session")
        child = self._local.routes.get(message.request.poa)
        if child is None:
            raise InputError(f"{quote(message.request.poa)} is not a PoA beneath {self._local.name}")
        if not is_plaintext(context):
            self._access.require_child(context, child)
        seek = Seek(message.request, generation=0)
        Vetter(self._local, child).check(seek)
        if child not in self._links.sessions:
            raise unreachable(child)
        return child, seek
