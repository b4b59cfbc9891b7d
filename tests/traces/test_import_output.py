"""What an import leaves behind: a map, and all of its files or none."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from dasdec.model import extras

ANTENNAS = "name,x,y\nsouth-west,1000,1000\nnorth-east,3000,2000\n"
LOG = "id,t,x,y\na,0,1010,1000\na,90,2990,2000\na,95,90000,1500\n"
SVG = "{http://www.w3.org/2000/svg}"


def test_the_map_shows_the_poas_the_tree_the_positions_and_the_strays(importer):
    importer("positions", LOG, antennas=ANTENNAS)
    picture = ElementTree.parse("out/map.svg").getroot()
    poas = {dot.findtext(f"{SVG}title"): dot for dot in picture.iter(f"{SVG}circle")}
    left, low, right, high = (
        float(poas[f"poa-{n}"].get(c)) for n in ("south-west", "north-east") for c in ("cx", "cy")
    )
    assert right - left == pytest.approx(2 * (low - high), abs=1)
    assert right > left
    assert {"cloud", "l1-0", "l1-1"} <= {square.findtext(f"{SVG}title") for square in picture.iter(f"{SVG}rect")}
    dots, cross = (path.get("d") for path in picture.findall(f"{SVG}path")[:2])
    assert dots.count("M") == 2
    assert float(cross[1:].split()[0]) > right


def test_antennas_import_without_the_research_extra():
    hidden = "import sys; sys.modules.update(dict.fromkeys(['duckdb', 'numpy', 'scipy', 'matplotlib']))"
    subprocess.run([sys.executable, "-c", f"{hidden}; import dasdec.cli.importing"], check=True)


def test_positions_say_that_they_need_it(importer, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None if module == "duckdb" else module)
    assert "needs duckdb: pip install 'dasdec[research]'" in importer("positions", LOG, antennas=ANTENNAS).error


def test_a_failure_leaves_the_last_import_as_it_was(importer):
    importer("positions", LOG, antennas=ANTENNAS)
    before = {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")}
    assert sorted(before) == ["map.svg", "poas.csv", "topology.yaml", "trace.csv"]
    assert "nobody comes within" in importer("positions", LOG, antennas="x,y\n-70000,500\n").error
    assert {path.name: path.read_bytes() for path in Path("out").glob("[!.]*")} == before


@pytest.mark.parametrize(("interruption", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_an_interrupted_import_leaves_no_traceback_and_no_files(tmp_path, interruption, status):
    command = [sys.executable, "-m", "dasdec", "import", "positions", "/dev/stdin", "--grid", "500", "--out", "new/out"]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as running:
        running.stdin.write(b"id,t,x,y\n" + b"a,0,1000,1000\n" * 50_000)  # more than a pipe holds, so it is reading
        running.stdin.flush()
        assert os.listdir(tmp_path) == ["new"]
        running.send_signal(interruption)
        assert running.wait(60) == status
        assert b"Traceback" not in running.stderr.read()
    assert os.listdir(tmp_path) == []


def test_ctrl_c_during_a_sort_is_not_taken_for_a_failure():
    sort = """
from dasdec.traces.database import connect
try:
    with connect("cannot sort") as database:
        print(flush=True)
        database.execute("SELECT max(hash(range)) FROM range(1000000000000)").fetchall()
except KeyboardInterrupt:
    print("interrupted")
"""
    with subprocess.Popen([sys.executable, "-c", sort], stdout=subprocess.PIPE, text=True) as running:
        running.stdout.readline()
        time.sleep(0.2)  # so that the query has most likely begun; the outcome is the same if it has not
        running.send_signal(signal.SIGINT)
        try:
            assert running.communicate(timeout=20)[0] == "interrupted\n"
        finally:
            running.kill()
