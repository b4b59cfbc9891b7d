import logging
from types import SimpleNamespace

from dasdec.node.journal import MAX_LINES, Journal
from dasdec.node.telemetry.logs import Log
from dasdec.protocol.messages import Data, Request, State, Status
from dasdec.protocol.output import FolderOpened


def test_every_restore_is_a_warning_and_no_other_start_is(caplog):
    caplog.set_level(logging.WARNING, "dasdec")
    driver = SimpleNamespace(on_notices=[], on_serving=[])
    Journal(driver, Log("home"))
    ready = Status(Request("alice", "home", "notes", 1), State.READY, "metro")
    driver.on_notices[0]([FolderOpened(ready._replace(data=data)) for data in Data] * (MAX_LINES + 1))
    logged = [(record.levelname, record.fields["service"], record.fields["data"]) for record in caplog.records]
    assert logged == [("WARNING", "alice", "restored")] * (MAX_LINES + 1)
