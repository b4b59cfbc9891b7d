"""How a call fails."""

from grpc import StatusCode
from grpc.aio import AioRpcError

_PASSING = {StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED, StatusCode.RESOURCE_EXHAUSTED, StatusCode.CANCELLED}
_BY_NUMBER = {code.value[0]: code for code in StatusCode}


class CallError(Exception):
    """A call ended with a status other than OK."""

    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


class NotFoundError(CallError):
    """There is no such user."""


class UnavailableError(CallError):
    """A datacenter is out of reach, silent or overloaded. The call may have taken effect, and is safe to repeat.

    One that was shed took no effect, and has in `retry_after_s` how long to wait first.
    """

    retry_after_s = 0.0


def from_status(code: StatusCode | int, message: str) -> CallError:
    status = code if isinstance(code, StatusCode) else _BY_NUMBER.get(code, StatusCode.UNKNOWN)
    if status in _PASSING:
        return UnavailableError(status, message)
    return (NotFoundError if status is StatusCode.NOT_FOUND else CallError)(status, message)


def no_answer(target: str, timeout_s: float) -> UnavailableError:
    return UnavailableError(StatusCode.DEADLINE_EXCEEDED, f"{target} did not answer within {timeout_s:g} s")


def from_rpc(error: AioRpcError, target: str) -> CallError:
    """A datacenter's own message passes unchanged. gRPC's own do not name the target, or bury the cause."""
    code, details = error.code(), error.details() or error.code().name
    if code is StatusCode.UNIMPLEMENTED:
        return CallError(code, f"{target} speaks gRPC, but is not a datacenter")
    if code is StatusCode.DEADLINE_EXCEEDED:
        return UnavailableError(code, f"{target} did not answer in time")
    # grpc.aio reports a write to a broken stream thus, in place of the stream's real status.
    if code is StatusCode.INTERNAL and details.startswith("Internal error from Core"):
        return UnavailableError(StatusCode.UNAVAILABLE, f"lost the connection to {target}")
    if code is StatusCode.UNAVAILABLE and (cause := _connection_problem(details)):
        return UnavailableError(code, f"cannot reach {target}: {cause}")
    return from_status(code, details)


def _connection_problem(details: str) -> str | None:
    text = details.lower()
    if text.startswith(("errors resolving", "dns resolution failed")):
        return "its name does not resolve"
    if text.startswith(("socket closed", "stream removed", "recvmsg:", "sendmsg:", "cancelling all calls")):
        return "the connection was lost"
    if not text.startswith("failed to connect"):
        return None
    if "connection refused" in text:
        return "nothing is listening there"
    if "certificate" in text:
        return "its certificate is not from the CA in ca.crt"
    if "tls" in text or "ssl" in text:
        return "the TLS handshake failed; is TLS on there?"
    if "socket closed" in text or "reset by peer" in text:
        return "it closed the connection; if TLS is on there, it needs a certificate from its own CA"
    return details.rpartition("last error: ")[2]
