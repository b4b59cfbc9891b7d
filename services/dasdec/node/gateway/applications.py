"""Which of a device's services a request is for. It has one for each application, and the class tells which."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from dasdec.model.local_config import ServiceClass
from dasdec.model.names import MAX_SERVICE_ID_BYTES
from dasdec.node.gateway.credentials import Problem, RefusedError


class Choice(NamedTuple):
    """What a request's `Dasdec-Class` meant when the request came."""

    header: str
    application: str  # empty for the classes that name none


class Applications:
    def __init__(self, classes: Mapping[str, ServiceClass]) -> None:
        self.of_class = {name: entry.application for name, entry in classes.items() if entry.workload}
        self.names = set(self.of_class.values())

    def choose(self, header: str) -> Choice:
        if header in self.of_class:
            return Choice(header, self.of_class[header])
        if header or len(self.names) != 1:
            raise self.class_needed()
        return Choice(header, *self.names)

    def class_of(self, choice: Choice) -> str:
        """Empty if several tiers could be meant. A user who has one then keeps it."""
        return choice.header or (next(iter(self.of_class)) if len(self.of_class) == 1 else "")

    def service_of(self, device: str, choice: Choice) -> str:
        if not choice.application:
            application, slash, _ = device.partition("/")
            if slash and application and application in self.names:
                message = f"an id that begins with {application}/ belongs to the application {application}"
                raise RefusedError(Problem.BAD_REQUEST, message)
            return device
        service = f"{choice.application}/{device}"
        if len(service.encode()) > MAX_SERVICE_ID_BYTES:
            room = MAX_SERVICE_ID_BYTES - len(choice.application) - 1
            message = f"with the application {choice.application}, an id may have {room} bytes at most"
            raise RefusedError(Problem.BAD_REQUEST, message)
        return service

    def is_foreign(self, service_class: str, choice: Choice) -> bool:
        """Whether that class runs another application's program."""
        return self.of_class.get(service_class, choice.application) != choice.application

    def leads_to(self, choice: Choice, service: str, service_class: str) -> bool:
        """Whether such a request is still for that service, since the topology may have changed."""
        device = service.removeprefix(f"{choice.application}/") if choice.application else service
        with suppress(RefusedError):
            return (
                self.choose(choice.header) == choice
                and self.service_of(device, choice) == service
                and self.of_class.get(service_class) == choice.application
                and choice.header in ("", service_class)
            )
        return False

    def class_needed(self) -> RefusedError:
        return RefusedError(Problem.BAD_REQUEST, f"the header Dasdec-Class must be one of {', '.join(self.of_class)}")
