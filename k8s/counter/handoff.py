"""Carries one user's state from instance to instance. It suits any state that is small and fits in JSON.

Several instances of a service may be alive at once, and none knows which the user is calling: the old one still gets
calls after the switch, and a new one may be abandoned at any moment. So the state is a token:

1. A record names the one instance that holds the state. Only the holder changes the record, and newer records win.
2. An instance that needs the state asks the holder, which answers with a record that names the asker. If that answer
   is lost, asking again gives the same record, so the state is neither dropped nor doubled.
3. An instance that is about to exit tells every other. If it holds the state, they take it before they answer.
4. If the holder stays silent, it has crashed, and the newest record that anybody has takes its place.

Only a service's own instances may ask. A new one shows its predecessor's key, which its datacenter told it, and is
answered with a secret that they all share.
"""

import hmac
import http.client
import json
import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

PATH = "/handoff"
SECRET_HEADER = "Handoff-Secret"
MAX_MEMBERS = 16
ASK_TIMEOUT_S = 2.0

log = logging.getLogger("handoff")


class GoneError(Exception):
    """This instance will not hold the state again."""


class Record(NamedTuple):
    recoveries: int
    version: int
    holder: str
    members: list[str]  # instances that may be alive, the latest holder first
    state: Any

    @property
    def rank(self) -> tuple[int, int, str]:
        return self.recoveries, self.version, self.holder

    def given_to(self, holder: str) -> "Record":
        members = [holder, *(member for member in self.members if member != holder)]
        return self._replace(version=self.version + 1, holder=holder, members=members[:MAX_MEMBERS])


class Keys(NamedTuple):
    own: str
    predecessor: str


def is_same(key: str, other: object) -> bool:
    return hmac.compare_digest(key.encode(), str(other).encode(errors="replace"))


class Handoff:
    def __init__(
        self, service: str, address: str, predecessor: str, initial: Any, file: Path, patience_s: float, keys: Keys
    ):
        self._service = service
        self._address = address
        self._file = file
        self._patience_s = patience_s
        self._turn = threading.Lock()  # held while fetching and using the state
        self._lock = threading.Lock()  # held only to change the record, never across a call
        self._is_gone = False
        self._keys = keys
        self._predecessor = predecessor
        self._joining = threading.Lock()
        self._has_joined = self._is_giving = False
        self.secret = keys.own  # until its predecessor tells it theirs
        if file.exists():  # this instance crashed and was restarted
            stored = json.loads(file.read_text())
            self.secret = stored.pop("trust")[0]
            self._record = Record(**stored)
        else:
            holder = predecessor or address
            self._record = Record(0, 0, holder, [holder], initial)

    def join(self, halted: threading.Event) -> Any:
        """Fetches the state, which also makes this instance known to the others. Raises GoneError if halted first."""
        with self._joining:
            state = self._change(lambda record: record, halted).state
            self._has_joined = True
            return state

    def give_back(self) -> None:
        """For an instance that is halted before it has served. A predecessor at another site cannot come for the state.

        Such a one is reached by another address than it has in the record.
        """
        with self._joining, self._turn:
            record = self._record
            is_far = record.holder == self._address and self._predecessor not in record.members
            if self._predecessor and (is_far or not record.version):  # with no version, an answer may have been lost
                self._is_giving = True
                self._ask([self._predecessor], "give")
                self._is_giving = False

    def update(self, change: Callable[[Any], Any]) -> Any:
        """Fetches the state if it is elsewhere, replaces it with `change(state)`, and returns that."""
        with self._turn:
            if self._is_gone:
                raise GoneError
            return self._change(lambda record: record._replace(state=change(record.state))).state

    def leave(self) -> None:
        """Call this last, while the server still answers."""
        with self._turn:
            self._is_gone = True
        # Again until nothing changes, so that nobody is left believing that the state is here.
        for _ in range(MAX_MEMBERS):
            told = self._record
            self._ask(told.members, "goodbye", timeout_s=2 * ASK_TIMEOUT_S)
            if self._record.holder == told.holder:
                return

    def answer(self, message: dict[str, Any]) -> dict[str, Any] | None:
        """The reply to another instance, or None if it is another user's (addresses get reused) or a stranger."""
        shown = message.get("keys", ())
        is_known = any(is_same(ours, key) for ours in (self._keys.own, self.secret) for key in shown)
        if message["service"] != self._service or not is_known:
            return None
        sender, intent = message["sender"], message["intent"]
        self._merge(Record(**message["record"]))
        if intent == "goodbye":
            self._see_off(sender)
        with self._lock:
            if intent == "give" and self._record.holder == sender and not self._is_gone:
                self._store(self._record.given_to(self._address))
            elif intent == "take" and self._record.holder == self._address and not self._is_giving:
                self._store(self._record.given_to(sender))
                log.info("gave the state to %s", sender)
            return self._record._asdict()

    def _see_off(self, leaver: str) -> None:
        def without_leaver(record: Record) -> Record:
            return record._replace(members=[member for member in record.members if member != leaver])

        if self._record.holder in (leaver, self._address):
            with self._turn:
                if not self._is_gone:
                    self._change(without_leaver)

    def _change(self, change: Callable[[Record], Record], halted: threading.Event | None = None) -> Record:
        """Becomes the holder, and changes the record before anybody can take it away again."""
        seen, seen_at = self._record.rank, time.monotonic()
        while True:
            with self._lock:
                record = self._record
                if record.rank != seen:
                    seen, seen_at = record.rank, time.monotonic()
                elif record.holder != self._address and time.monotonic() - seen_at > self._patience_s:
                    log.warning("%s is silent; going on from the newest copy, %r", record.holder, record.state)
                    # With no copy at all, start afresh and alone: the initial state must never replace a real one.
                    members = record.members if record.version else []
                    record = record._replace(recoveries=record.recoveries + 1, members=members).given_to(self._address)
                if record.holder == self._address:
                    self._store(change(record)._replace(version=record.version + 1))
                    return self._record
            if halted and halted.is_set():
                raise GoneError
            self._ask([record.holder], "take")
            if self._record.rank == record.rank:
                # The holder may have passed the state on and exited. Then the others know where it went.
                self._ask(set(record.members) - {record.holder}, "tell")
                # At another site it goes by another address in the record, and may have taken the state up again.
                if not self._has_joined:
                    self._ask({self._predecessor} - {record.holder, ""}, "take")
                time.sleep(0.05)

    def _ask(self, addresses: Iterable[str], intent: str, timeout_s: float = ASK_TIMEOUT_S) -> None:
        message = {"service": self._service, "sender": self._address, "intent": intent}
        body = json.dumps(message | {"record": self._record._asdict(), "keys": [self._keys.predecessor, self.secret]})

        def ask(address: str) -> None:
            connection = http.client.HTTPConnection(address, timeout=timeout_s)
            try:
                connection.request("POST", PATH, body)
                response = connection.getresponse()
                if response.status == 200:
                    if address == self._predecessor and not self._has_joined:
                        self.secret = response.getheader(SECRET_HEADER, self.secret)
                    self._merge(Record(**json.load(response)))
            except (OSError, http.client.HTTPException, ValueError, TypeError) as error:
                log.debug("%s did not answer: %s", address, error)
            finally:
                connection.close()

        with ThreadPoolExecutor(MAX_MEMBERS) as pool:
            list(pool.map(ask, set(addresses) - {self._address}))

    def _merge(self, record: Record) -> None:
        with self._lock:
            if record.rank > self._record.rank:
                self._store(record)

    def _store(self, record: Record) -> None:
        draft = self._file.with_suffix(".tmp")
        draft.write_text(json.dumps(record._asdict() | {"trust": [self.secret]}))
        draft.replace(self._file)
        self._record = record
