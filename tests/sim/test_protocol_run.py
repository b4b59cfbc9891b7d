from itertools import groupby

import pytest

from dasdec.check.audit import Audit
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.node.links.framing import Framing
from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.paper_size import paper_bits
from dasdec.sim.protocol_run import Player, run_protocol
from dasdec.traces import generate_city

CITY = Topology.from_spec({"fatTree": {"levels": 5, "fanout": [2, 3, 3, 3]}, "leafCpu": 70})


def run(topology, events):
    audit = Audit(topology)
    return run_protocol(topology, events, audit), audit.finish(), audit.log


def test_a_decision_takes_the_accumulation_delays_and_the_time_on_each_link():
    spec = {"fatTree": {"levels": 2}, "linkDelay": "1ms", "linkMbps": 0.08}
    figures, _, log = run(Topology.from_spec(spec), [Event(7, "arrive", "x", "poa-0", "rt")])
    assert figures.messages == 4  # an offer on Sfs and a claim on Link, and their answers on PushUp and Link
    assert log[0].time == pytest.approx(7 + 0.0001 + 0.0002 + 2 * 0.001 + figures.wire_bytes * 0.0001)


def test_trading_costs_less_than_the_published_protocol_on_a_generated_city():
    events = generate_city(CITY, 300, 40)
    (ours, our_score, _), (paper, paper_score, _) = (
        run(CITY.replace(algorithm=name), events) for name in ("dasdec", "dasdec-paper")
    )
    assert our_score.breaches == paper_score.breaches == []
    assert ours.rejected <= paper.rejected
    assert our_score.mean_cost < paper_score.mean_cost


def test_state_changes_nothing_in_a_simulation_but_the_default_of_trades():
    events, spec = generate_city(CITY, 300, 20), CITY.spec.model_dump(by_alias=True, exclude_none=True)

    def outcome(state, trades):
        options = {"workload": {"command": ["app"], "state": state}, "trades": trades}
        classes = [entry | options for entry in spec["serviceClasses"]]
        figures, score, log = run(Topology.from_spec(spec | {"serviceClasses": classes}), events)
        assert score.breaches == []
        return figures, log

    assert outcome({}, trades=True) == outcome(None, None) != outcome({}, None) == outcome(None, trades=False)


def test_a_second_that_ends_in_the_middle_of_a_handover_is_no_breach():
    events = [Event(0, "arrive", "x", "poa-0", "rt"), Event(1.99999, "move", "x", "poa-53"), Event(10**9, "leave", "x")]
    _, score, log = run(CITY, events)
    assert (score.breaches, score.migrations) == ([], 1)
    assert [change.datacenter for change in log] == ["l2-0", "l2-5", ""]


def test_an_empty_trace_costs_nothing():
    figures, score, log = run(CITY, [])
    assert (figures.messages, score.mean_cost, log) == (0, 0, [])


def test_the_network_counts_the_frames_and_bytes_that_live_links_would_send():
    player, batches, live = Player(CITY, Audit(CITY), 0), [], Metrics()
    network, ends = player.network, {}
    for sender, links in network.links.items():
        for receiver, link in links.items():
            ends[sender, receiver] = Framing(receiver == CITY.parent[sender], live)
            ends[sender, receiver]._sequence = link.sequence  # linking is not counted

    def send(sender, receiver, batch):
        batches.append(batch)
        ends[sender, receiver].pack(batch)

    network.tap = send
    for time, instant in groupby(generate_city(CITY, 300, 20), key=lambda event: event.time):
        player.play(time, instant)
    player.settle()
    assert sum(link.frames for links in network.links.values() for link in links.values()) == live.sent.frames > 1000
    assert network.wire_bytes == sum(live.sent.bytes.values())
    assert network.paper_bits == sum(paper_bits(batch, CITY.classes) for batch in batches)


@pytest.mark.parametrize(
    "slow",
    [
        {"linkDelay": "20ms", "protocol": {"requestTimeout": "20ms"}},
        {"linkMbps": 0.001, "protocol": {"requestTimeout": "1ms"}},
        {"protocol": {"sfsDelay": "10s"}},
    ],
)
def test_a_tree_whose_answers_cannot_come_in_time_is_refused(slow):
    topology = Topology.from_spec({"fatTree": {"levels": 3}} | slow)
    with pytest.raises(InputError, match=r"the root's answer takes .* and requestTimeout is only"):
        run_protocol(topology, [Event(0, "arrive", "u", "poa-0", "rt")], Audit(topology))
