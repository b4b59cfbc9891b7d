"""The phases and checks of a run whose classes have `state`."""

from collections.abc import Iterator
from functools import partial

from dasdec.check.promises import Breach, Promise
from dasdec.model.local_config import StateSettings
from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Checkpoint, Epoch, State, Status
from dasdec.protocol.output import Close, Halt, HolderRow, Notice, Withdrawn
from dasdec.sim.faults.clock import demand
from dasdec.sim.faults.folders import owner_of
from dasdec.sim.faults.users import Users
from dasdec.sim.faults.world import World

_MOVES = 25
_LONG_GRACE_S = 3


def carry_folders(world: World, users: Users) -> dict[str, int]:
    """In a still tree, users move, turn back, leave and return. Returns each one's lineage, which must outlast it all.

    Copies fail, the archive goes down, and in half the runs links and datacenters do too, but never for `hostGrace`.
    """
    clock, rng, topology, folders = world.clock, world.clock.rng, world.topology, world.folders
    rows = world.running[topology.root].custody.registry.rows.values()
    lineages = {row.folder.service: row.epoch.lineage for row in rows if _is_held(world, row)}
    classes, folders.failure_chance = list(topology.classes), rng.choice((0, 0.2))
    outages = topology.settings.host_grace_s >= _LONG_GRACE_S and rng.random() < 0.5
    with world.checking(_InFlight(world, is_exact=not outages).on_notice):
        for _ in range(_MOVES):
            person, chance = rng.choice(list(users.people.values())), rng.random()
            before = person.wish
            if person.open_calls and not person.careless:
                pass
            elif chance < 0.15:
                users.want(person)
            elif chance < 0.25:
                folders.archive.down_until = clock.now + rng.random() * 3
            elif chance < 0.35 and outages:
                _interrupt(world, users)
            else:
                users.want(
                    person, rng.choice(topology.poas), rng.choice((before.service_class or classes[0], *classes))
                )
                if before.poa and chance < 0.7:
                    clock.run_for(rng.random() * rng.choice((0.005, 0.05, 0.5)))
                    if person.careless or not person.open_calls:
                        users.want(person, before.poa, before.service_class)
            clock.run_for(rng.random() * rng.choice((0.05, 1)))
            for poa in world.running.values():
                folders.write_through(poa, person.service)
    return lineages


def cross_and_come_back(world: World, users: Users) -> None:
    """A user leaves its folder behind a cut, is served on the root's side for a while, and returns before it heals."""
    clock, topology = world.clock, world.topology
    served = [status for dc in world.running.values() for status in dc.statuses() if status.data and status.host]
    # One who always calls at the same datacenter could not renew its lease from the other side.
    served = [each for each in served if each.host != topology.root and not users.people[each.request.service].entry]
    if not served:
        return
    request, _, host = clock.rng.choice(served)[:3]
    person, outside = users.people[request.service], sorted(set(topology.poas) - set(topology.subtree(host)))
    world.cut(host)
    if clock.rng.random() < 0.7:
        users.want(person, entry=request.poa)
    for poa in (*clock.rng.sample(outside, min(len(outside), 1)), request.poa):
        clock.run_for(1)
        users.want(person, poa, request.service_class, entry=poa)
        clock.run_for(2 * topology.settings.host_grace_s + 2)


def _is_held(world: World, row: HolderRow) -> bool:
    if row.holder not in world.running:
        return row.holder == world.running[world.topology.root].custody.registry.name
    replicas = world.running[row.holder].custody.replicas
    return row.epoch.lineage in replicas.by_lineage and replicas.holds(replicas.by_lineage[row.epoch.lineage])


def _interrupt(world: World, users: Users) -> None:
    clock, name = world.clock, world.clock.rng.choice(list(world.topology.level))
    if name in world.links and clock.rng.random() < 0.5:
        world.cut(name)
    else:
        users.on_crash(name, world.crash(name, lose_disk=False))
    clock.run_for(clock.rng.random() * 0.5)
    world.mend(name)
    clock.run_for(1)


class _InFlight:
    """While links hold, no instance is stopped under a request that is short enough to be waited for."""

    def __init__(self, world: World, *, is_exact: bool) -> None:
        self._world, self._is_exact = world, is_exact
        self._seen: set[str] = set()

    def on_notice(self, notice: Notice) -> Iterator[Breach]:
        if isinstance(notice, Withdrawn):
            self._seen.add(notice.run)
        elif isinstance(notice, Halt | Close) and notice.run in self._seen:
            under_way = self._world.in_flight[self._world.acting, notice.run]
            if under_way and self._is_exact:
                yield Breach(Promise.HEALTH, f"{notice.run} is stopped with a request under way")


def check_kept(world: World, lineages: dict[str, int]) -> Iterator[Breach]:
    for row in world.running[world.topology.root].custody.registry.rows.values():
        if lineages.get(row.folder.service, row.epoch.lineage) != row.epoch.lineage:
            yield Breach(Promise.STATE_FOLLOWS, f"{row.folder.service} was restored, though its holder was never lost")


def administer(world: World) -> None:
    """Evicts the copies that a host can spare, and may lose one. At the root it may delete or import a folder."""
    rng, name = world.clock.rng, world.clock.rng.choice(list(world.running) or [""])
    if not name:
        return
    custody = world.running[name].custody
    for lineage in custody.saving.spare():
        world.step(name, partial(Datacenter.evict, lineage=lineage))
    idle = [replica.lineage for replica in custody.replicas if not (replica.fetching or replica.uploading)]
    if idle and rng.random() < 0.3:
        world.clock.log(name, "loses the files of", lineage := rng.choice(idle))
        world.folders.lose_files(name, lineage)
        world.step(name, partial(Datacenter.files_lost, lineage=lineage))
    if custody.registry.rows and rng.random() < 0.3:
        folder = rng.choice(list(custody.registry.rows.values())).folder
        saved, archive = custody.registry.catalogue.of(folder), world.folders.archive
        exported = archive.heads.get(saved[0].epoch.lineage) if saved else None
        lineage = custody.registry.new_lineage(folder)
        if rng.random() < 0.6:
            world.clock.log("the folder of", folder.service, "is deleted")
            world.folders.deleted[owner_of(folder.service)] = lineage
            world.step(name, partial(Datacenter.delete_folder, folder=folder))
        if exported and rng.random() < 0.6:
            world.clock.log("the folder of", folder.service, "is imported")
            checkpoint = Checkpoint(folder, Epoch(lineage, 0), True, world.running[name].context.wall_s)
            archive.commit(checkpoint, exported[1])
            world.step(name, partial(Datacenter.imported, checkpoint=checkpoint))


def check_folders(world: World) -> Iterator[Breach]:
    """In a tree that has been still for a while."""
    folders, serving = world.folders, set()
    for datacenter in world.running.values():
        for user in datacenter.records.attached.values():
            if user.serving and user.serving.epoch and user.serving.address:
                serving.add(user.serving[:2])
            elif _should_have_folder(world, user.status()) and user.serving and user.serving.epoch:
                yield Breach(Promise.STATE_FOLLOWS, f"{user.request.service} is ready with no instance")
    if serving != folders.programs.keys():
        yield Breach(Promise.ONE_INSTANCE, f"{sorted(folders.programs)} have folders open, but {sorted(serving)} serve")
    for number, lineage in folders.witness.lineages.items():
        is_at_stake = number not in folders.lost and number > folders.deleted.get(lineage.owner, 0)
        if is_at_stake or lineage.writer:
            yield from folders.witness.saved(number, folders.archive.heads.get(number, (None, None))[1])


def _should_have_folder(world: World, status: Status) -> bool:
    return status.state is State.READY and bool(world.topology.classes[status.request.service_class].state)


def let_folders_expire(world: World, keep_s: float) -> None:
    """Everybody has left. At worst a folder is missed, kept, and remembered as deleted, each for `keep`."""
    folders = world.folders
    longest_s = 4 * StateSettings().keep_s  # for a folder whose class has gone
    world.clock.run_for(longest_s if world.has_changed else 4 * keep_s)
    folders.lost.update(folders.witness.lineages)
    if left := [host for host, files in folders.files.items() if files] + ["the archive"] * bool(folders.archive.heads):
        demand([Breach(Promise.NO_LEAKS, f"{left[0]} still has the files of users who left long ago")])
    world.clock.run_for(longest_s * (not world.clock.silent))  # a deadline that was cancelled still has its timer
