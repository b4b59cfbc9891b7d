"""What `explain` says of a service's folder."""

from dasdec.node.api.narrative import narrate
from dasdec.protocol.messages import Data, HistoryStep, Motive, Request, State, Status

HOME, AIRPORT = Request("alice", "home", "notes", 1), Request("alice", "airport", "notes", 2)
FIRST = Status(HOME, State.READY, "metro", "a:1", cause=Motive.ARRIVAL, data=Data.NEW)
MOVING = Status(AIRPORT, State.STARTING, "airport", cause=Motive.HANDOVER, data=Data.NEW)
MOVED = MOVING._replace(state=State.READY, endpoint="b:1", data=Data.CURRENT, pause_s=0.042)


def told(*statuses, with_state=("notes",)):
    steps = [HistoryStep(at, status) for at, status in enumerate(statuses, 1)]
    return [event.summary for event in narrate(steps, with_state)]


def test_a_move_tells_of_the_wait_the_data_and_the_pause():
    first, moving, waiting, moved = told(FIRST, MOVING, MOVING._replace(reason="the archive is down"), MOVED)
    assert first.endswith("It started with an empty folder.")
    assert moving.endswith("whom metro could no longer serve.")
    assert waiting == "It was waiting to start on airport: the archive is down."
    assert moved.endswith(
        "Its folder had all that was written to it. Requests were held for 42 ms while it changed hands."
    )


def test_only_a_service_with_no_folder_is_said_to_lose_its_memory():
    steps = FIRST._replace(data=Data.UNKNOWN), MOVING._replace(data=Data.UNKNOWN)
    assert "memory" in told(*steps, with_state=())[-1]
    assert "memory" not in told(*steps)[-1]


def test_a_restore_is_told_once_though_the_user_then_moves_and_keeps_its_host():
    restored = FIRST._replace(data=Data.RESTORED)
    before, after = told(restored, restored._replace(request=AIRPORT))
    assert "was restored" in before
    assert "folder" not in after


def test_a_restore_by_the_old_instance_is_told():
    assert "was restored" in told(FIRST, MOVING, MOVING._replace(endpoint="a:1", data=Data.RESTORED))[-1]
