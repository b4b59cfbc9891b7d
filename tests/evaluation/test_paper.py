"""On the authors' own traces, which are not part of this project."""

import json
import subprocess
import sys
from functools import cache

import pytest

from dasdec.evaluation.bounds import Bounds, find_bounds
from dasdec.evaluation.paper import CITIES, MONACO
from dasdec.model.topology import Topology
from dasdec.sim.baselines import POLICIES
from dasdec.sim.run import simulate
from dasdec.traces import read_trace, write_placements


@pytest.fixture(scope="module")
def imported(paper_traces, tmp_path_factory):
    @cache
    def load(name):
        topology_file, trace_file = CITIES[name].import_files(paper_traces, tmp_path_factory.mktemp(name))
        topology = Topology.load(topology_file)
        return topology, read_trace(trace_file, topology), trace_file

    return load


def ask(referee, *arguments):
    return subprocess.run([sys.executable, referee, *map(str, arguments)], capture_output=True, check=True).stdout


@pytest.mark.parametrize(("name", "short", "size"), [("monaco", "monaco", 362), ("luxembourg", "lux", 1838)])
def test_the_import_is_the_referees_scenario(imported, referee, tmp_path, name, short, size):
    topology, _, trace_file = imported(name)
    ask(referee, "scenario", short, "--leaf-cpu", topology.spec.leaf_cpu, "--out", tmp_path)
    assert len(topology.level) == size
    assert topology.spec == Topology.load(tmp_path / "topology.yaml").spec
    assert trace_file.read_bytes() == (tmp_path / "trace.csv").read_bytes()


def test_monacos_bounds(imported):
    assert find_bounds(*imported("monaco")[:2]) == Bounds(839, 842)


def test_monacos_costs_are_the_published_ones(imported):
    topology, events, _ = imported("monaco")
    topology = topology.replace(leaf_cpu=1680)
    floor = simulate(topology, events, "lbound").score.mean_cost
    assert floor == pytest.approx(MONACO.lbound_cost[1680], rel=0.015)
    ratios = {name: simulate(topology, events, name).score.mean_cost / floor for name in MONACO.cost_ratios[1680]}
    assert ratios == pytest.approx(MONACO.cost_ratios[1680], abs=0.03)


@pytest.mark.parametrize("algorithm", POLICIES)
def test_the_referee_accepts_each_baselines_log(imported, referee, tmp_path, algorithm):
    topology, events, _ = imported("monaco")
    result = simulate(topology.replace(leaf_cpu=1400), [event for event in events if event.time < 60], algorithm)
    write_placements(tmp_path / "log.csv", result.placements)
    ask(referee, "scenario", "monaco", "--leaf-cpu", 1400, "--seconds", 60, "--out", tmp_path)
    verdict = json.loads(ask(referee, "audit", tmp_path, tmp_path / "log.csv"))
    assert (verdict["breaches"], verdict["services_ever_unplaced"]) == (0, 0)
    assert (verdict["migrations"], verdict["mean_cost"]) == (result.score.migrations, round(result.score.mean_cost))
