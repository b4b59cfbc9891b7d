import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from dasdec import cli
from dasdec.evaluation import runs
from dasdec.evaluation.paper import MONACO
from dasdec.model import extras
from dasdec.sim.baselines import POLICIES
from dasdec.sim.run import ALGORITHMS, PROTOCOLS

SCENARIO = ("--topology", "city/topology.yaml", "--trace", "city/trace.csv")
OUTPUTS = ("capacity.csv", "cost.csv", "signalling.csv", "load.csv", "report.html")


@pytest.fixture
def dasdec(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds a small city, and returns what it printed."""

    def run(*arguments, exit_code=0):
        monkeypatch.setattr(sys, "argv", ["dasdec", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        printed = capsys.readouterr()
        assert (ended.value.code or 0) == exit_code, printed.err
        return printed.err if exit_code else printed.out

    monkeypatch.chdir(tmp_path)
    run("generate", "--users", 40, "--seconds", 15, "--out", "city")
    return run


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_simulate_reports_rejections_and_still_succeeds(dasdec, algorithm):
    ample, scarce = (
        json.loads(dasdec("simulate", *SCENARIO, "--algorithm", algorithm, "--leaf-cpu", leaf_cpu, "--json"))
        for leaf_cpu in (500, 10)
    )
    assert ample["rejected"] == ample["breaches"] == scarce["breaches"] == 0 < scarce["rejected"]
    assert ample["requests"] >= 40
    assert ample["mean_cost"] > 0
    signalling = {"messages", "paper_bytes_per_request", "wire_bytes_per_event"}
    assert (signalling <= ample.keys()) == (algorithm in PROTOCOLS)


def test_simulate_writes_a_log_in_time_order(dasdec):
    assert "mean cost" in dasdec("simulate", *SCENARIO, "--placements", "log.csv")
    times = [float(row["time"]) for row in rows("log.csv")]
    assert len(times) >= 40
    assert times == sorted(times)


def test_size_gives_the_bounds_beside_its_answer(dasdec):
    found = json.loads(dasdec("size", *SCENARIO, "--algorithm", "dasdec-paper", "--json"))
    assert 0 < found["fractional_bound"] <= found["whole_optimum"] <= found["leaf_cpu"] < found["total_cpu"]


def test_sumo_output_imports_and_simulates(dasdec):
    Path("antennas.csv").write_text("x,y\n0,11\n289,0\n302,333\n")
    sample = Path(__file__).parent.parent / "traces/sumo/metres.xml"
    summary = json.loads(dasdec("import", "sumo", sample, "--antennas", "antennas.csv", "--out", "city", "--json"))
    assert (summary["datacenters"], summary["datacenters_by_level"]) == (7, [3, 3, 1])
    assert (summary["arrivals"], summary["moves"], summary["departures"]) == (4, 7, 4)
    assert json.loads(dasdec("simulate", *SCENARIO, "--json"))["rejected"] == 0


def test_a_tree_from_antennas_takes_generated_traffic(dasdec):
    Path("sites.csv").write_text("name,lon,lat\nGare,6.134,49.6\nKirchberg,6.16,49.628\n")
    dasdec("import", "antennas", "sites.csv", "--out", "city")
    dasdec("generate", "--topology", "city/topology.yaml", "--users", 30, "--rt-share", 1, "--out", "city")
    assert {row["poa"] for row in rows("city/trace.csv")} == {"poa-gare", "poa-kirchberg", ""}
    assert {row["class"] for row in rows("city/trace.csv")} == {"rt", ""}


def test_a_poa_file_imports_over_an_antloc(dasdec):
    Path("a.poa").write_text("t = 9\nnew_usrs: (0,4)\nt = 10\nold_usrs: (0,5)\nt = 11\nusrs_that_left: 0\n")
    Path("a.antloc").write_text("4,0,0\n5,900,900\n")
    dasdec("import", "paper", "a.poa", "--antennas", "a.antloc", "--seconds", 2, "--rt-share", 0, "--out", "city")
    assert Path("city/trace.csv").read_text().splitlines()[1:] == ["0,arrive,u0,poa-4,non-rt", "1,move,u0,poa-5,"]


def test_compare_runs_a_baseline_that_has_only_been_named(dasdec, monkeypatch):
    monkeypatch.setitem(POLICIES, "mine", POLICIES["first-fit"])
    for module in ("sim.run", "evaluation.sweep"):
        monkeypatch.setattr(f"dasdec.{module}.ALGORITHMS", (*ALGORITHMS, "mine"))
    dasdec("compare", *SCENARIO, "--out", "out", "--jobs", 1, "--algorithm", "mine", "--rt-share", "trace")
    assert {row["algorithm"] for row in rows("out/cost.csv")} == {"mine"}


def test_compare_resumes_and_refreshes_only_what_is_asked(dasdec, monkeypatch):
    simulated, simulate = [], runs.simulate

    def counted(topology, events, algorithm, **options):
        simulated.append(algorithm)
        return simulate(topology, events, algorithm, **options)

    monkeypatch.setattr(runs, "simulate", counted)
    command = ("compare", *SCENARIO, "--out", "out", "--jobs", 1, "--algorithm", "bupu,cpvnf", "--rt-share", "trace")
    command += ("--leaf-cpu", 1)
    tables = dasdec(*command)
    assert set(simulated) == {"bupu", "cpvnf"}
    assert [row["feasible"] for row in rows("out/cost.csv")] == ["false"] * 2
    simulated.clear()
    assert dasdec(*command) == tables
    assert simulated == []
    assert dasdec(*command, "--refresh", "bupu") == tables
    assert set(simulated) == {"bupu"}
    dasdec("generate", "--users", 40, "--seconds", 15, "--seed", 2, "--out", "city")
    dasdec(*command)
    assert set(simulated) == {"bupu", "cpvnf"}


def test_output_is_the_same_whatever_the_hash_seed_and_the_number_of_workers(dasdec):
    shutil.copy("city/trace.csv", "<script>.csv")
    outputs = []
    for number in ("1", "2"):
        command = [sys.executable, "-m", "dasdec", "compare", *SCENARIO[:3], "<script>.csv", "--out", number]
        command += ["--jobs", number, "--rt-share", "0.3,1", "--leaf-cpu", "150", "--tolerance", "0.2"]
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": number}, check=True, capture_output=True)
        outputs.append([Path(number, name).read_bytes() for name in OUTPUTS])
    assert outputs[0] == outputs[1]
    assert len(rows("1/capacity.csv")) == len(rows("1/cost.csv")) == 2 * len(ALGORITHMS)
    report = Path("1/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;.csv" in report
    assert "<script" not in report
    assert set(re.findall(r'(?:src|href)="(\w+):', report)) == {"data"}


def test_an_interrupt_ends_the_workers_and_says_how_to_resume(dasdec):
    seeds = ",".join(map(str, range(300)))
    command = [sys.executable, "-m", "dasdec", "compare", *SCENARIO, "--out", "out", "--jobs", "2", "--seed", seeds]

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=as_in_a_terminal) as process:
        next(line for line in process.stderr if line.startswith("[1/"))
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()  # it ends only when every worker has closed it too
    assert process.returncode == 130
    assert rest.endswith("resumes from here\n")
    assert "Traceback" not in rest


def test_reproduce_sets_the_published_figures_beside_its_own(dasdec):
    Path("clone/res").mkdir(parents=True)
    Path("clone/res", MONACO.cell_file).write_text("0 0\n")
    Path("clone/res", MONACO.poa_file).write_text("t = 0\nnew_usrs: (0,0)\nt = 1\nold_usrs: (0,0)\n")
    command = ("reproduce", "clone", "--city", "monaco", "--algorithm", "lbound,bupu", "--jobs", 1, "--out", "out")
    assert re.search(r"\| bupu +\| 3 \(838\) ", dasdec(*command))
    assert "×1.000 <small>(×1.07)</small>" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("simulate", *SCENARIO, "--algorithm", "best"), "unknown algorithm 'best'; choose from dasdec, "),
        (("simulate", *SCENARIO, "--algorithm", "lbound", "--placements", "log"), "it has no placement log"),
        (("simulate", *SCENARIO, "--placements", "city/trace.csv"), "it is an input of this command"),
        (("simulate", *SCENARIO[:3], "absent.csv"), "cannot read absent.csv"),
        (("compare", *SCENARIO, "--out", "out", "--rt-share", "30"), "the RT share is 30; it must be from 0 to 1"),
        (("compare", *SCENARIO, "--out", "out", "--seed", "1,x"), "--seed has 'x', which is not a whole number"),
        (("compare", *SCENARIO, "--out", "out", "--delay", "5"), "'5' is not a duration"),
        (("compare", *SCENARIO, "--out", "out", "--refresh", "*"), "unknown algorithm '*'"),
        (("reproduce", "city", "--out", "out"), f"there is no {MONACO.poa_file} in city"),
        (("import", "paper", "a.poa", "--out", "out"), "give exactly one of --cells and --antennas"),
        (("import", "antennas", "a.csv", "--area", "1,2,3", "--out", "out"), "expected four numbers"),
        (("generate", "--users", 10**7, "--poas", 4, "--out", "out"), "from 1 to 1,000,000 users"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(dasdec, arguments, message):
    (line,) = dasdec(*arguments, exit_code=cli.EXIT_BAD_INPUT).splitlines()
    assert message in line
    assert os.listdir() == ["city"]


def test_a_missing_package_is_named_with_the_way_to_install_it(dasdec, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None if module == "highspy" else module)
    assert "needs highspy: pip install 'dasdec[research]'" in dasdec("size", *SCENARIO, exit_code=cli.EXIT_BAD_INPUT)


COMPARE = ("compare", *SCENARIO, "--out", "out", "--jobs", "1", "--algorithm", "first-fit", "--rt-share", "trace")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("command", "output"),
    [
        (("generate", "--users", 5, "--seconds", 5, "--out", "out"), "out/topology.yaml"),
        (("generate", "--topology", "city/topology.yaml", "--leaf-cpu", 9, "--out", "city"), "city/topology.yaml"),
        (("import", "antennas", "sites.csv", "--out", "out"), "out/topology.yaml"),
        (("import", "positions", "log.csv", "--grid", 500, "--out", "out"), "out/trace.csv"),
        (("simulate", *SCENARIO, "--placements", "placed.csv"), "placed.csv"),
        (("replay", *SCENARIO, "--speed", "max", "--workers", 1, "--placements", "placed.csv"), "placed.csv"),
        (COMPARE, "out/cost.csv"),
        (
            ("reproduce", "clone", "--city", "monaco", "--algorithm", "lbound", "--jobs", 1, "--out", "out"),
            "out/monaco/topology.yaml",
        ),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else value,
)
def test_a_command_replaces_its_own_output_and_an_edited_one_only_by_force(dasdec, command, output):
    dasdec("generate", "--users", 5, "--seconds", 2, "--poas", 4, "--out", "city")
    Path("sites.csv").write_text("x,y\n0,11\n289,0\n")
    Path("log.csv").write_text("id,t,x,y\na,0,1010,1000\na,9,1990,1000\n")
    Path("clone").mkdir()
    Path("clone", MONACO.cell_file).write_text("0 0\n")
    Path("clone", MONACO.poa_file).write_text("t = 0\nnew_usrs: (0,0)\nt = 1\nold_usrs: (0,0)\n")
    dasdec(*command)
    dasdec(*command)
    with open(output, "a") as file:
        file.write("# by hand\n")
    before = contents()
    (line,) = dasdec(*command, exit_code=cli.EXIT_BAD_INPUT).splitlines()
    assert re.search(f"{output} was edited.*--force", line)
    assert contents() == before
    dasdec(*command, "--force")
    assert "by hand" not in Path(output).read_text()


def test_generate_keeps_the_edited_topology_that_it_is_given(dasdec):
    with open("city/topology.yaml", "a") as file:
        file.write("# by hand\n")
    dasdec("generate", "--topology", "city/topology.yaml", "--users", 5, "--out", "city")
    assert "by hand" in Path("city/topology.yaml").read_text()


def test_an_edited_result_is_not_believed_and_a_refresh_removes_no_file_of_the_users(dasdec):
    tables = dasdec(*COMPARE)
    edited = [*Path("out/runs/first-fit").glob("*.json"), Path("out/runs/first-fit/notes.json")]
    for path in edited:
        path.write_text('{"result": []}')
    assert dasdec(*COMPARE) == dasdec(*COMPARE, "--refresh", "first-fit") == tables
    assert {path.read_text() for path in edited} == {'{"result": []}'}


def test_compare_does_not_take_the_results_of_other_code_with_the_same_version(dasdec):
    def mean_cost():
        command = [sys.executable, "-m", "dasdec", *COMPARE, "--leaf-cpu", "500"]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": "checkout"}, check=True, capture_output=True)
        return rows("out/cost.csv")[0]["mean_cost"]

    shutil.copytree(Path(cli.__file__).parent.parent, "checkout/dasdec")
    first = mean_cost()
    with open("checkout/dasdec/sim/baselines/__init__.py", "a") as source:
        source.write("def nearest(ledger, waiting):\n")
        source.write("    [ledger.place(each, room[0]) for each in waiting if (room := ledger.with_room(each))]\n")
        source.write("POLICIES['first-fit'] = nearest\n")
    assert mean_cost() != first
