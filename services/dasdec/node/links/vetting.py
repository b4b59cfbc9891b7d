"""Checks each message against the tree before the protocol, which trusts its input, sees it.

The wire has already fixed each kind's direction and each field's type. What is left is whether the sender may say it:
a child speaks only for the PoAs beneath it, and every host, holder and level lies on the path that it should.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf, isfinite
from typing import Any, get_args

from dasdec.model.amounts import CPU
from dasdec.model.errors import InputError
from dasdec.model.local_config import LocalConfig
from dasdec.model.names import NAME_PATTERN, check_service_id
from dasdec.model.quantities import is_resource
from dasdec.node.errors import quote
from dasdec.node.limits import MAX_TEXT_BYTES, MAX_VERSION, MAX_WAIT_FOR_ROOM_S
from dasdec.protocol import messages as m
from dasdec.protocol.state.history import MAX_STEPS

_MAX_GENERATION = 2**62  # so that the next one still fits on the wire
_MAX_COUNT = 10**9
_MAX_RUN_BYTES = 64
_MAX_LEVELS = 32
_MAX_TRIES = 64  # each doubles the doubt that is borne, so a claim has its ruling well before this
_LONGEST_GIVING_WAY_S = 60
_LATEST_S = 2e11  # a protobuf Timestamp ends with the year 9999

is_name = re.compile(NAME_PATTERN).fullmatch
_is_registry = re.compile(f"{m.REGISTRY}[0-9a-f]{{0,16}}").fullmatch


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise InputError(complaint)


class Vetter:
    """For the messages of one neighbour."""

    def __init__(self, local: LocalConfig, sender: str) -> None:
        self._local = local
        self._beneath = local.beneath_link[sender]
        self._from_parent = sender == local.parent
        self._level = local.level

    def check(self, message: m.Message) -> None:
        """Raises InputError."""
        _RULES[type(message)](self, message)

    def sift(self, batch: Iterable[m.Message]) -> tuple[list[m.Message], list[tuple[m.Message, InputError]]]:
        """What may be heard, and what is refused in whole or in part."""
        sound: list[m.Message] = []
        refused: list[tuple[m.Message, InputError]] = []
        for message in batch:
            try:
                _RULES[type(message)](self, message)
            except InputError as error:
                refused.append((message, error.with_traceback(None)))
                sound += (*self._listing_for(message), *self._release_for(message))
                continue
            if type(message) is not m.Inventory:
                sound.append(message)
                continue
            sound.append(trimmed := self.trim(message))
            if left_out := len(message.copies) - len(trimmed.copies):
                refused.append((message, InputError(f"{left_out:,} of its copies make no sense here")))
        return sound, refused

    def _listing_for(self, refused: m.Message) -> list[m.Message]:
        """A claim also enters its id in the directory, and a handover strikes it out. Calls must still find users."""
        if self._from_parent:
            return []
        with suppress(InputError):
            if type(refused) is m.Claim:
                check_service_id(refused.request.service)
                return [m.Listing(present=(m.Name(refused.request.service),))]
            if type(refused) is m.Handover and not (refused.still_listed or refused.new.poa in self._beneath):
                check_service_id(refused.old.service)
                return [m.Listing(gone=(m.Name(refused.old.service),))]
        return []

    def _release_for(self, refused: m.Message) -> list[m.Message]:
        """A handover also frees the old copy, whose host would otherwise refuse for ever to give up its class."""
        if type(refused) is m.Handover and not (self._from_parent or refused.found):
            with suppress(InputError):
                self._existing_copy(copy := m.Copy(refused.old, refused.old_host, _MAX_GENERATION))
                return [m.Release(copy)]
        return []

    def trim(self, inventory: m.Inventory) -> m.Inventory:
        """Without the copies that make no sense here, as after a PoA was removed. The rest must still be heard."""
        return inventory._replace(copies=tuple(copy for copy in inventory.copies if self._lists(inventory, copy)))

    def _lists(self, inventory: m.Inventory, copy: m.Copy) -> bool:
        try:
            self._existing_copy(copy)
        except InputError:
            return False
        return self._local.is_within(copy.request.poa, inventory.branch)

    # Where things are

    def _on_path(self, name: str, poa: str) -> bool:
        """Whether it is beneath this link, and at or above the PoA."""
        return name in self._beneath and self._local.is_within(poa, name)

    def _level_of(self, name: str) -> int:
        """Of an ancestor or, for what a child says, of this datacenter."""
        level = self._local.ancestors.get(name)
        if level is not None:
            return level
        if name != self._local.name or self._from_parent:
            raise InputError(f"{quote(name)} is not above the link")
        return self._level

    def _host_above(self, name: str) -> None:
        """While a branch changes parents, a parent may name a host that this datacenter does not know."""
        local = self._local
        if name in local.ancestors or not self._from_parent or name in self._beneath or not is_name(name):
            self._level_of(name)

    def _level_above(self, level: int) -> None:
        _require(level in self._local.ancestors.values(), f"no ancestor has level {level}")

    # The parts of messages

    def _class(self, name: str, level: int) -> None:
        entry = self._local.classes.get(name)
        if entry is None:
            raise InputError(f"there is no class {quote(name)}")
        if level >= len(entry.cpu):
            raise InputError(f"level {level} is out of reach for the class {name}")

    def _request(self, request: m.Request, level: int, generation: int = 0) -> None:
        """Of a PoA beneath the link, and of a class that may go as high as `level`."""
        service, poa, service_class, version, _, incarnation = request
        check_service_id(service)
        if not (poa in self._local.poa_set and poa in self._beneath):
            raise InputError(f"{quote(poa)} is not a PoA beneath the link")
        self._class(service_class, level)
        if version > MAX_VERSION or generation > _MAX_GENERATION or incarnation >= m.INCARNATIONS:
            raise InputError("a version, an incarnation or a generation is too high")

    def _any_request(self, request: m.Request) -> None:
        """Of any PoA and class, of which this datacenter may know nothing. Its class may be left open."""
        local = self._local
        service, poa, service_class, version, _, incarnation = request
        check_service_id(service)
        if poa not in local.poa_set and (poa == local.name or poa in local.routes or not is_name(poa)):
            raise InputError(f"{quote(poa)} is not a PoA")
        if service_class not in local.classes and service_class and not is_name(service_class):
            raise InputError(f"there is no class {quote(service_class)}")
        if version > MAX_VERSION or incarnation >= m.INCARNATIONS:
            raise InputError("a version or an incarnation is too high")

    def _copy_above(self, copy: m.Copy) -> None:
        """Only its host judges its level. Word of a copy that was dropped for that would leave it with no owner."""
        self._host_above(copy.host)
        self._request(copy.request, 0, copy.generation)

    def _existing_copy(self, copy: m.Copy) -> None:
        """Whoever lies between a host and a PoA must let them list it and release it, whatever its class."""
        (service, poa, service_class, version, _, incarnation), host, generation = copy
        check_service_id(service)
        self._host_above(host)
        _require(poa in self._local.poa_set and poa in self._beneath, f"{quote(poa)} is not a PoA beneath the link")
        _require(is_name(service_class), "the class is not a name")
        in_range = version <= MAX_VERSION and generation <= _MAX_GENERATION and incarnation < m.INCARNATIONS
        _require(in_range, "a version, an incarnation or a generation is too high")

    def _entries(self, entries: tuple[m.Entry, ...], level: int) -> None:
        for entry in entries:
            self._request(entry.request, level, entry.generation)
            _require(0 < entry.cpu <= _MAX_COUNT, "an entry's CPU is out of range")

    def _resources(self, names: Iterable[str]) -> None:
        _require(all(name == CPU or is_resource(name) for name in names), "a resource's name is not valid")

    def _endpoint(self, endpoint: m.Endpoint) -> None:
        _require(is_name(endpoint.host), "an endpoint's host is not a name")
        self._run(endpoint.run, endpoint.address)
        self._access(*endpoint[3:])

    def _access(self, key: str, site: str, proof: str, alias: str, epoch: m.Epoch | None, _: m.Data) -> None:
        """A key ends up in an instance's environment, and in an HTTP header."""
        _require(not key or (len(key) <= _MAX_RUN_BYTES and key.isascii() and key.isalnum()), "a key is malformed")
        _require(not site or is_name(site), "a site is not a name")
        self._text(proof)
        self._epoch(epoch)
        if alias:
            check_service_id(alias)

    def _run(self, run: str, detail: str = "") -> None:
        _require(len(run.encode()) <= _MAX_RUN_BYTES and run.isprintable(), "a run's id is too long or not printable")
        self._text(detail)

    def _text(self, text: str) -> None:
        _require(len(text.encode()) <= MAX_TEXT_BYTES and text.isprintable(), "a text is too long or not printable")

    def _crossing(self, claim: m.Claim, *, returning: bool) -> None:
        """A claim goes away from its PoA, and its answer comes back."""
        request, search, roomy_levels = claim[:3]
        self._any_request(request)
        new_is_beneath = self._from_parent == returning
        _require(request.service_class or claim.released, "the claim has no class")
        _require((request.poa in self._beneath) == new_is_beneath, "the claim has no reason to cross the link that way")
        if search is m.SearchStage.WANTED:
            _require(new_is_beneath and not returning, "a search is carried only upward")
            self._class(request.service_class, self._level)
        _require(roomy_levels <= self._level and claim.tries <= _MAX_TRIES, "a level or a count is out of range")
        timed = abs(claim.called_at) <= _LATEST_S and isfinite(claim.offset_s) and 0 <= claim.doubt_s <= m.MAX_DOUBT_S
        _require(timed, "a time is out of range")

    # The messages

    def _seek(self, seek: m.Seek) -> None:
        self._request(seek.request, self._level, seek.generation)
        _require(not seek.watch or seek.cause is m.Cause.LIFT, "only a lift may ask for a watch")
        _require(0 <= seek.age_s < inf, "the age is out of range")

    def _wait(self, wait: m.Wait) -> None:
        self._request(wait.request, self._level, wait.generation)
        _require(wait.over or wait.generation, "a waiter has no generation")
        _require(0 <= wait.waited_s < inf, "the time waited is out of range")

    def _invalidate(self, invalidate: m.Invalidate) -> None:
        _require(self._from_parent or invalidate.branch in self._beneath, "the branch is not beneath the link")

    def _offer(self, offer: m.Offer) -> None:
        self._request(offer.request, self._level, offer.generation)
        _require(self._on_path(offer.holder, offer.request.poa), "the holder is not on the request's path")
        _require(offer.fallback_level < self._level, "the fallback level is not beneath the link")

    def _crowd(self, _: m.Crowd) -> None:
        """Any child may say either thing."""

    def _push_up(self, push_up: m.PushUp) -> None:
        request, generation, holder, host = push_up
        if host:
            self._copy_above(m.Copy(request, host, generation))
        else:
            self._request(request, self._level, generation)
        _require(self._on_path(holder, request.poa), "the holder is not on the request's path")

    def _intake(self, intake: m.Intake) -> None:
        self._class(intake.service_class, 0)

    def _push_down(self, push_down: m.PushDown) -> None:
        self._level_above(push_down.initiator_level)
        amounts = [push_down.deficit_cpu, *(amount for _, amount in push_down.deficits)]
        _require(min(amounts) >= 0 and max(amounts) > 0, "the deficit is not positive")
        _require(0 <= push_down.age_s < inf, "the age is out of range")
        self._resources(resource for resource, _ in push_down.deficits)
        for vacancy in push_down.vacancies:
            self._class(vacancy.service_class, self._level)
        self._entries(push_down.entries, self._level)
        if push_down.waiter_class:
            self._class(push_down.waiter_class, self._level)

    def _push_down_reply(self, reply: m.PushDownReply) -> None:
        self._entries(reply.taken, self._level)
        self._entries(reply.liftable, self._level)

    def _placed(self, placed: m.Placed) -> None:
        self._copy_above(placed.copy)

    def _release(self, release: m.Release) -> None:
        self._existing_copy(release.copy)

    def _refused(self, refused: m.Refused) -> None:
        self._seek(refused.seek)
        _require(len(refused.shortages) <= _MAX_LEVELS, "there are more shortages than levels")
        self._resources(resource for _, resource in refused.shortages)
        self._level_above(refused.reached_level)

    def _claim(self, claim: m.Claim) -> None:
        self._crossing(claim, returning=False)

    def _claim_failed(self, failed: m.ClaimFailed) -> None:
        self._crossing(failed.claim, returning=True)
        _require(failed.raise_to <= MAX_VERSION, "a version is too high")
        if displaced := failed.displaced:
            in_range = displaced.version <= MAX_VERSION and 0 <= displaced.age_s < inf
            _require(in_range, "a release's version or age is out of range")

    def _handover(self, handover: m.Handover) -> None:
        old, new, old_host, _, kept_by, serving = handover[:6]
        near, far = (new, old) if self._from_parent else (old, new)
        self._request(near, 0)
        self._any_request(far)
        _require(old.service == new.service and old.version < new.version, "the new request does not follow the old")
        named = not old_host or old_host in self._local.ancestors or old_host in self._beneath or is_name(old_host)
        _require(far.service_class and named, "a class or the old host is malformed")
        if serving:
            self._endpoint(serving)
        if kept_by and not self._on_path(kept_by, new.poa):
            _require(self._from_parent, "the host that kept the service is not on its path")
            self._host_above(kept_by)

    def _listing(self, listing: m.Listing) -> None:
        for (service,) in (*listing.present, *listing.gone, *listing.unforked):
            check_service_id(service)

    def _coverage(self, coverage: m.Coverage) -> None:
        _require(not coverage.gap or is_name(coverage.gap), "the gap is not a name")

    def _challenge(self, challenge: m.Challenge) -> None:
        check_service_id(challenge.service)

    def _ping(self, ping: m.Ping) -> None:
        _require(
            ping.poa in self._local.poa_set and ping.poa in self._beneath, "the ping's PoA is not beneath the link"
        )
        _require(isfinite(ping.sent_at) and isfinite(ping.whole_s), "a time is not finite")

    def _clock_probe(self, probe: m.ClockProbe) -> None:
        _require(abs(probe.asked_at) <= _LATEST_S and abs(probe.answered_at) <= _LATEST_S, "a time is out of range")

    def _dropped(self, dropped: m.Dropped) -> None:
        self._text(dropped.kind)

    def _ask(self, ask: m.Ask) -> None:
        """An unknown PoA or class passes, since only an answer ends the sender's wait."""
        check_service_id(ask.service)
        _require(not ask.poa or is_name(ask.poa), "the PoA is not a name")
        self._text(ask.service_class)
        _require(ask.version <= MAX_VERSION, "a version is too high")
        _require(ask.version or ask.verb is not m.Verb.BAR, "there is no version to bar")
        _require(0 <= ask.wait_s <= MAX_WAIT_FOR_ROOM_S, "the wait is out of range")
        _require(ask.time_left_s >= 0, "the time left is out of range")

    def _give_way(self, word: m.GiveWay) -> None:
        _require(0 <= word.for_s <= _LONGEST_GIVING_WAY_S, "the time to give way is out of range")

    def _answer(self, answer: m.Answer) -> None:
        _, outcome, status, detail, steps, retry_s = answer
        _require(0 <= retry_s <= MAX_WAIT_FOR_ROOM_S, "the time to call again is out of range")
        _require((outcome is m.Outcome.FOUND) == bool(status), "the outcome and the status disagree")
        self._text(detail)
        _require(len(steps) <= MAX_STEPS + 1, "there are too many steps")
        if status:
            self._status(status)
        for step in steps:
            _require(0 <= step.at <= _LATEST_S, "a time is out of range")
            self._status(step.status)

    def _status(self, status: m.Status) -> None:
        request = status.request
        check_service_id(request.service)
        _require(request.version <= MAX_VERSION and len(status.why) <= _MAX_LEVELS, "a number is too high")
        _require(0 <= status.pause_s <= _LATEST_S, "a pause is out of range")
        for text in (request.poa, request.service_class, status.host, status.endpoint, status.reason):
            self._text(text)
        _require(all(is_name(why.datacenter) for why in status.why), "a datacenter is not a name")
        self._resources(why.resource for why in status.why if why.resource)

    def _sync(self, sync: m.Sync) -> None:
        _require(sync.branch in self._beneath, "the branch is not beneath the link")

    def _inventory(self, inventory: m.Inventory) -> None:
        _require(inventory.branch in self._beneath, "the branch is not beneath the link")
        # Not `_level_above`: while levels change it must still be heard, or no copy without an owner would be released.
        _require(inventory.reach_level <= _MAX_LEVELS, "the level is out of range")

    def _cut_off(self, cut_off: m.CutOff) -> None:
        self._level_above(cut_off.reach_level)

    def _prices(self, prices: m.Prices) -> None:
        for saving in prices.savings:
            self._class(saving.service_class, 0)
            _require(isfinite(saving.per_second), "a saving is not finite")
        for charge in prices.charges:
            self._class(charge.service_class, charge.level)
            _require(isfinite(charge.per_second), "a charge is not finite")

    def _pull_or_shed(self, message: m.Pull | m.Shed) -> None:
        trader, service_class, price, limit = message
        self._class(service_class, self._level_of(trader))
        _require(isfinite(price) and 0 < limit <= _MAX_COUNT, "the price or the limit is out of range")

    def _bid(self, bid: m.Bid) -> None:
        self._entries(bid.entries, self._level_of(bid.buyer))
        _require(isfinite(bid.saving), "the saving is not finite")

    def _absorbed(self, absorbed: m.Absorbed) -> None:
        level = self._level_of(absorbed.seller)
        for request, host, generation in absorbed.copies:
            self._request(request, level, generation)
            _require(self._on_path(host, request.poa), "a host is not on its request's path")

    def _start(self, start: m.Start) -> None:
        self._copy_above(start.copy)
        if start.predecessor:
            self._endpoint(start.predecessor)

    def _report(self, report: m.Report) -> None:
        self._copy_above(report.copy)
        self._run(report.run, report.detail)
        self._access(*report[5:])

    def _lingering(self, word: m.Lingering) -> None:
        check_service_id(word.service)
        self._endpoint(word.instance)
        _require(word.descending == self._from_parent, "it is not going that way")
        _require(word.descending or word.instance.host in self._beneath, "the host is not beneath the link")

    def _retire(self, retire: m.Retire) -> None:
        check_service_id(retire.service)
        _require(is_name(retire.host), "the host is not a name")
        _require((retire.host in self._beneath) == self._from_parent, "the host does not lie that way")
        self._run(retire.keep)
        self._run(retire.only)

    def _routed(self, message: m.Routed) -> None:
        """A child speaks only for hosts beneath it. Anybody may pass on a `Want`, or word of who holds a folder."""
        _require((message.to in self._beneath) == self._from_parent, "its addressee does not lie that way")
        if isinstance(message, m.Take | m.Holding | m.Present):
            _require((message.host in self._beneath) != self._from_parent, "its host does not lie that way")
        if isinstance(message, m.DeadEnd | m.Holding | m.Present):
            _require(message.to == m.REGISTRY, "it is for the registry")
        elif isinstance(message, m.Delay | m.Source | m.Registered | m.RollCall | m.Resume | m.InFlight):
            _require(is_name(message.to), "it is for a datacenter")
        self._fields(message)

    def _fields(self, value: tuple[Any, ...]) -> None:
        for name, item in value._asdict().items():  # type: ignore[attr-defined]
            if name == "service":
                check_service_id(item)
            elif name in ("to", "holder", "registry"):
                _require(is_name(item) or _is_registry(item), "a holder is not a name")
            elif name in ("host", "service_class") or (name == "application" and item):
                _require(is_name(item), f"its {name} is not a name")
            elif isinstance(item, m.Epoch):
                self._epoch(item)
            elif isinstance(item, tuple):
                self._fields(item)
            elif isinstance(item, str):
                self._text(item)
            elif isinstance(item, float):
                _require(0 <= item < inf, "a time is out of range")

    def _epoch(self, epoch: m.Epoch | None) -> None:
        _require(epoch is None or max(epoch) <= _MAX_GENERATION, "an epoch is out of range")


_RULES: dict[type[m.Message], Callable[[Vetter, Any], None]] = {
    m.Seek: Vetter._seek,
    m.Wait: Vetter._wait,
    m.Invalidate: Vetter._invalidate,
    m.Offer: Vetter._offer,
    m.Crowd: Vetter._crowd,
    m.PushUp: Vetter._push_up,
    m.PushDown: Vetter._push_down,
    m.PushDownReply: Vetter._push_down_reply,
    m.Placed: Vetter._placed,
    m.Refused: Vetter._refused,
    m.Release: Vetter._release,
    m.Claim: Vetter._claim,
    m.ClaimFailed: Vetter._claim_failed,
    m.Handover: Vetter._handover,
    m.Sync: Vetter._sync,
    m.Inventory: Vetter._inventory,
    m.CutOff: Vetter._cut_off,
    m.Prices: Vetter._prices,
    m.Pull: Vetter._pull_or_shed,
    m.Bid: Vetter._bid,
    m.Shed: Vetter._pull_or_shed,
    m.Absorbed: Vetter._absorbed,
    m.Start: Vetter._start,
    m.Report: Vetter._report,
    m.Lingering: Vetter._lingering,
    m.Retire: Vetter._retire,
    m.Intake: Vetter._intake,
    m.Listing: Vetter._listing,
    m.Coverage: Vetter._coverage,
    m.Challenge: Vetter._challenge,
    m.Ping: Vetter._ping,
    m.ClockProbe: Vetter._clock_probe,
    m.Dropped: Vetter._dropped,
    m.Ask: Vetter._ask,
    m.Answer: Vetter._answer,
    m.GiveWay: Vetter._give_way,
    **dict.fromkeys(get_args(m.Routed), Vetter._routed),
}
