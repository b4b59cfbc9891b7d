"""What a name and a service id may be."""

from dasdec.model.errors import InputError

# A DNS label, so that a name also serves in Kubernetes and in a certificate.
NAME_PATTERN = r"^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$"
ANY_DATACENTER = "datacenter.dasdec"  # in every datacenter's certificate, so that a client can verify any of them
MAX_SERVICE_ID_BYTES = 256
_SURELY_SHORT = MAX_SERVICE_ID_BYTES // 4  # characters, each of at most four bytes


def check_service_id(service: str) -> None:
    if 0 < len(service) <= _SURELY_SHORT and service.isprintable():
        return
    if not service:
        raise InputError("the service id is empty")
    if len(service) > MAX_SERVICE_ID_BYTES or len(service.encode(errors="replace")) > MAX_SERVICE_ID_BYTES:
        raise InputError(f"the service id is longer than {MAX_SERVICE_ID_BYTES} bytes")
    if not service.isprintable():
        raise InputError(f"the service id {service!r} has a character that is not printable")


def renamed_id(service: str, old: str, new: str) -> str:
    """Under another application. An id that no gateway made, or that would grow too long, stays as it is."""
    old, new = old and f"{old}/", new and f"{new}/"
    renamed = new + service.removeprefix(old)
    return renamed if service.startswith(old) and 0 < len(renamed.encode()) <= MAX_SERVICE_ID_BYTES else service
