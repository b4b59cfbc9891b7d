import asyncio
import random

import pytest
from google.protobuf.duration_pb2 import Duration
from grpc import StatusCode
from tests.node.calls import execute, place
from tests.node.tree import SPEC, eventually, failure, roomy

from dasdec.node import limits
from dasdec.node.api.records import result_of
from dasdec.protocol.messages import Answer, Outcome
from dasdec.v1 import placement_pb2 as pb

HOUR = Duration(seconds=3600)


async def test_the_root_relays_a_users_whole_life_and_finds_it_by_its_id(tree):
    root = tree.placement()
    placed = (await root.Place(place("ü 1", "e1", "mid", pinned=True))).placement
    assert (placed.datacenter, placed.state) == ("east", pb.PLACEMENT_STATE_PLACED)
    assert (await root.Get(pb.GetRequest(service="ü 1"))).placement == placed

    near = (await root.Move(pb.MoveRequest(service="ü 1", poa="e2"))).placement
    far = (await root.Move(pb.MoveRequest(service="ü 1", poa="w1"))).placement
    assert (near.datacenter, far.datacenter, far.service_class, far.pinned) == ("east", "west", "mid", True)
    assert placed.version < near.version < far.version
    await tree.check(**{"ü 1": ("w1", "mid")})

    assert (await root.Release(pb.ReleaseRequest(service="ü 1"))).released
    assert not (await root.Release(pb.ReleaseRequest(service="ü 1"))).released
    assert (await failure(root.Get(pb.GetRequest(service="ü 1"))))[0] is StatusCode.NOT_FOUND
    await tree.check()


@pytest.mark.parametrize("door", ["cloud", "west", "w1"])
async def test_a_poa_that_does_not_exist_is_named_wherever_the_call_comes_in(tree, door):
    code, message = await failure(tree.placement(door).Place(place("u", "nowhere")))
    assert (code, "'nowhere' is not a PoA" in message) == (StatusCode.INVALID_ARGUMENT, True)


async def test_a_poa_claims_a_user_from_outside_its_subtree(tree):
    await tree.placement("e1").Place(place("u", "e1"))
    moved = await tree.placement("w1").Move(pb.MoveRequest(service="u", poa="w1", from_poa="e1"))
    assert moved.placement.datacenter == "cloud"
    await tree.check(u=("w1", "any"))


@pytest.mark.parametrize("version", [0, 7])
async def test_a_repeated_call_gets_the_same_answer(tree, version):
    root = tree.placement()
    first, again = await asyncio.gather(*(root.Place(place("u", "e1", version=version)) for _ in range(2)))
    assert first == again
    for from_poa in ("e1", ""):
        move = pb.MoveRequest(service="u", poa="w1", from_poa=from_poa, version=version and 8)
        assert await root.Move(move) == await root.Move(move)
    assert tree["w1"].metrics.requests.total() == 1
    await tree.check(u=("w1", "any"))


async def test_a_late_call_changes_nothing(tree):
    root = tree.placement()
    await root.Place(place("u", "e1", version=5))
    assert (await failure(root.Place(place("u", "e1", version=4))))[0] is StatusCode.ABORTED
    assert (await failure(root.Move(pb.MoveRequest(service="u", poa="w1", version=5))))[0] is StatusCode.ABORTED
    assert not (await root.Release(pb.ReleaseRequest(service="u", version=4))).released
    assert (await failure(root.Place(place("u", "e1", "low"))))[0] is StatusCode.ALREADY_EXISTS
    await tree.check(u=("e1", "any"))


@pytest.mark.parametrize("from_poa", ["", "e1", "w1", "removed"])
async def test_moving_nobody_is_not_found(tree, from_poa):
    code, _ = await failure(tree.placement().Move(pb.MoveRequest(service="u", poa="w1", from_poa=from_poa)))
    assert code is StatusCode.NOT_FOUND
    await tree.check()


async def test_one_of_many_racing_for_the_last_slot_wins_and_the_rest_learn_why(tree):
    stubs = [tree.placement(name) for name in ("cloud", "east", "e1")]
    answers = await asyncio.gather(*(stubs[n % 3].Place(place(f"u{n}", "e1", "low")) for n in range(12)))
    rejected = [answer.placement for answer in answers if not answer.placement.datacenter]
    assert len(rejected) == 11
    assert [(refusal.datacenter, refusal.obstacle) for refusal in rejected[0].refusals] == [
        ("e1", pb.OBSTACLE_FULL),
        ("east", pb.OBSTACLE_OUT_OF_RANGE),
        ("cloud", pb.OBSTACLE_OUT_OF_RANGE),
    ]
    await tree.check(**{f"u{n}": ("e1", "low") for n in range(12)})


async def test_placing_a_rejected_user_again_is_a_new_try(tree):
    root = tree.placement()
    await root.Place(place("first", "e1", "low"))
    assert (await root.Place(place("u", "e1", "low"))).placement.state == pb.PLACEMENT_STATE_REJECTED
    await root.Release(pb.ReleaseRequest(service="first"))
    assert (await root.Place(place("u", "e1", "low"))).placement.datacenter == "e1"


async def test_a_waiting_request_is_placed_when_room_appears_unless_it_is_released(tree):
    root = tree.placement()
    await root.Place(place("first", "e1", "low"))
    patient, gone = (root.Place(place(name, "e1", "low", wait_for_room=HOUR)) for name in ("patient", "gone"))
    await eventually(lambda: tree["e1"].driver.core.user_count == 3)
    assert (await root.Get(pb.GetRequest(service="gone"))).placement.state == pb.PLACEMENT_STATE_PENDING
    assert (await root.Release(pb.ReleaseRequest(service="gone"))).released
    assert (await failure(gone))[0] is StatusCode.ABORTED
    await root.Release(pb.ReleaseRequest(service="first"))
    assert (await patient).placement.datacenter == "e1"
    await tree.check(patient=("e1", "low"))


async def test_renewing_puts_off_the_end_of_a_lease(plant):
    tree = plant(SPEC | {"protocol": {"lease": "1h"}})
    await tree.start()
    await tree.settled()
    root, deadlines = tree.placement(), tree["e1"].driver.core.leases._running.deadlines
    placed = await root.Place(place("u", "e1"))
    first = deadlines["u"]
    assert (await root.Renew(pb.RenewRequest(service="u"))).placement == placed.placement
    assert deadlines["u"] > first
    assert (await failure(root.Renew(pb.RenewRequest(service="nobody"))))[0] is StatusCode.NOT_FOUND


async def test_a_lease_that_runs_out_frees_the_service(plant):
    tree = plant(SPEC | {"protocol": {"lease": "200ms"}})
    await tree.start()
    await tree.settled()
    assert (await tree.placement().Place(place("u", "e1", "low"))).placement.datacenter == "e1"
    await eventually(lambda: tree["e1"].driver.core.user_count == 0)
    await tree.check()


async def test_calls_about_one_service_take_turns_at_a_relay(tree):
    moves = [pb.MoveRequest(service="u", poa=poa) for poa in ("w1", "e1", "e2") * 10]
    results = await execute(tree.placement(), place("u", "e1", "mid"), *moves, pb.GetRequest(service="u"))
    assert [result.placement.poa for result in results] == ["e1", *(move.poa for move in moves), "e2"]
    await tree.check(u=("e2", "mid"))


async def test_a_burst_longer_than_one_frame_is_placed(plant):
    tree = plant(roomy(1500))
    await tree.start()
    await tree.settled()
    results = await execute(tree.placement(), *(place(f"u{n}", "e1") for n in range(4000)))
    assert all(result.placement.datacenter for result in results)
    await tree.check(**{f"u{n}": ("e1", "any") for n in range(4000)})


@pytest.mark.parametrize("algorithm", ["dasdec", "dasdec-paper"])
async def test_churn_in_a_crowded_tree_keeps_the_promises_and_no_honest_message_is_refused(plant, algorithm):
    tree = plant(roomy(4) | {"protocol": {"algorithm": algorithm, "feasibilityPeriod": "5ms"}, "migrationCost": 1})
    await tree.start()
    await tree.settled()
    root, chance, users = tree.placement(), random.Random(1), {}
    for _ in range(25):
        calls = []
        for service in (f"u{chance.randrange(24)}" for _ in range(12)):
            user = chance.choice(tree.topology.poas), chance.choice(["low", "mid", "any", "any"])
            if service not in users:
                calls.append(place(service, *user))
            elif chance.random() < 0.3:
                calls.append(pb.ReleaseRequest(service=service))
                del users[service]
                continue
            else:
                calls.append(pb.MoveRequest(service=service, poa=user[0], service_class=user[1]))
            users[service] = user
        assert not any(result.HasField("error") for result in await execute(root, *calls))
        await tree.check(**users)
    assert tree["east"].metrics.sent.messages["PushDown"]


@pytest.mark.parametrize(
    ("method", "call", "complaint"),
    [
        ("Place", place("", "e1"), "id is empty"),
        ("Place", place("x" * 257, "e1"), "longer than 256 bytes"),
        ("Place", place("a\nb", "e1"), "not printable"),
        ("Place", place("u", ""), "PoA is missing"),
        ("Place", place("u", "east"), "'east' is not a PoA"),
        ("Place", place("u", "p" * 100_000), "is not a PoA"),
        ("Place", place("u", "e1", "gold"), "no class 'gold'; the classes are low, mid, any"),
        ("Place", place("u", "e1", version=2**63), "version is above"),
        ("Place", place("u", "e1", wait_for_room=Duration(seconds=-1)), "between 0 and 3600"),
        ("Place", place("u", "e1", wait_for_room=Duration(seconds=3600, nanos=1)), "between 0 and 3600"),
        ("Move", pb.MoveRequest(service="u", poa="e1", from_poa="cloud"), "from_poa 'cloud' is not a PoA"),
        ("Move", pb.MoveRequest(service="u", poa="e1", from_poa="A B"), "from_poa 'A B' is not a PoA"),
        ("Release", pb.ReleaseRequest(service="u", poa="east"), "not a PoA"),
        ("Watch", pb.WatchRequest(subtree="west"), "'west' is not in the subtree of east"),
        ("Drain", pb.DrainRequest(datacenter="cloud"), "not in the subtree"),
    ],
)
async def test_a_bad_call_is_told_what_is_wrong(plant, method, call, complaint):
    tree = plant()
    await tree.start("east")
    code, message = await failure(getattr(tree.placement("east"), method)(call))
    assert code is StatusCode.INVALID_ARGUMENT
    assert complaint in message


@pytest.mark.parametrize(
    ("limit", "services", "complaint"),
    [
        ("MAX_CALLS", "abc", "calls unanswered"),
        ("MAX_CALLS_A_SERVICE", "aaaa", "are waiting"),
        ("MAX_USERS", "abc", "users"),
    ],
)
async def test_the_call_past_a_limit_is_refused_alone(plant, monkeypatch, limit, services, complaint):
    monkeypatch.setattr(limits, limit, 2)
    tree = plant()
    await tree.start()
    await tree.settled()
    *within, past = await execute(tree.placement(), *(place(service, "e1") for service in services))
    assert all(result.placement.datacenter for result in within)
    assert past.error.code == StatusCode.RESOURCE_EXHAUSTED.value[0]
    assert complaint in past.error.message
    await tree.check(**dict.fromkeys(services[:-1], ("e1", "any")))


async def test_a_release_gets_through_when_waiters_have_filled_the_limit_on_calls(plant, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CALLS", 2)
    tree = plant()
    await tree.start()
    await tree.settled()
    root = tree.placement()
    await root.Place(place("first", "e1", "low"))
    waiters = [root.Place(place(name, "e1", "low", wait_for_room=HOUR)) for name in "ab"]
    await eventually(lambda: tree["e1"].driver.core.user_count == 3)
    assert (await failure(root.Get(pb.GetRequest(service="first"))))[0] is StatusCode.RESOURCE_EXHAUSTED
    for service in ("first", "a", "b"):
        assert (await root.Release(pb.ReleaseRequest(service=service))).released
    await asyncio.gather(*waiters, return_exceptions=True)
    await tree.check()


async def test_what_is_being_removed_takes_no_new_user_but_lets_its_own_go(tree):
    root = tree.placement()
    await root.Place(place("u", "e1", "mid"))
    await tree.stop("e1", "e2")
    await tree.start("e1", closed=True)
    await tree.start("e2", closed_classes=("mid",))
    await tree.settled()
    assert await failure(root.Place(place("v", "e1"))) == (StatusCode.FAILED_PRECONDITION, "e1 is being removed")
    assert (await failure(root.Place(place("v", "e2", "mid"))))[1] == "the class mid is being removed"
    await root.Move(pb.MoveRequest(service="u", poa="e2"))
    await root.Place(place("v", "e2"))
    change = pb.MoveRequest(service="v", poa="e2", service_class="mid")
    assert (await failure(root.Move(change)))[1] == "the class mid is being removed"
    assert (await failure(root.Move(pb.MoveRequest(service="u", poa="e1"))))[1] == "e1 is being removed"
    await tree.check(u=("e2", "mid"), v=("e2", "any"))


@pytest.mark.parametrize("outcome", Outcome)
def test_an_answer_of_any_outcome_gives_its_caller_a_result(outcome):
    result = result_of("u", Answer(1, outcome))
    if outcome in (Outcome.RELEASED, Outcome.NOT_RELEASED):
        assert result.WhichOneof("outcome") == "released"
    else:
        assert result.error.code != StatusCode.OK.value[0]
