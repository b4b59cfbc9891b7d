"""A typed asyncio client for `PlacementService` and `StateService`. docs/reference/api.md shows how to use it."""

from dasdec.client.client import Client
from dasdec.client.errors import CallError, NotFoundError, UnavailableError
from dasdec.client.folders import CheckpointStatus, FolderState, FolderStatus, Imported
from dasdec.client.history import Event, Explanation
from dasdec.client.records import (
    Allocation,
    DatacenterStatus,
    Drained,
    Link,
    LinkRefusal,
    Listing,
    Obstacle,
    Placement,
    Refusal,
    State,
    Traffic,
    Update,
)

__all__ = [
    "Allocation",
    "CallError",
    "CheckpointStatus",
    "Client",
    "DatacenterStatus",
    "Drained",
    "Event",
    "Explanation",
    "FolderState",
    "FolderStatus",
    "Imported",
    "Link",
    "LinkRefusal",
    "Listing",
    "NotFoundError",
    "Obstacle",
    "Placement",
    "Refusal",
    "State",
    "Traffic",
    "UnavailableError",
    "Update",
]
