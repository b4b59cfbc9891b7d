"""Checks `directory.pml` and `custody.pml` exhaustively with Spin, and shows that each rule prevents a race."""

import re
import subprocess
from pathlib import Path

import pytest


@pytest.fixture
def verify(tool, tmp_path):
    def run(*defines, model="directory.pml"):
        path = Path(__file__).with_name(model)
        subprocess.run([tool("spin"), "-a", *(f"-D{name}" for name in defines), path], cwd=tmp_path, check=True)
        subprocess.run(
            [tool("gcc"), "-O1", "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c"], cwd=tmp_path, check=True
        )
        return subprocess.run(["./pan", "-w22"], cwd=tmp_path, capture_output=True, text=True, check=False).stdout

    return run


@pytest.mark.parametrize(
    "defines",
    [["CALLS=4"], ["CALLS=4", "CUT"], ["SPLIT"], ["REPEAT"]],
    ids=["whole", "with a cut", "in three parts", "with a repeated call"],
)
def test_no_interleaving_leaves_an_id_with_anything_but_its_highest_attachment(verify, defines):
    report = verify(*defines)
    assert "errors: 0" in report, report
    assert not re.search("not completed|depth too small|out of memory", report), report
    assert int(re.search(r"(\d+) states, stored", report)[1]) > 10_000


@pytest.mark.parametrize(
    ("defines", "broken"),
    [
        (["WITHOUT_DEFERRING"], "was_cut"),
        (["WITHOUT_CLAIMING_AGAIN"], "was_cut"),
        (["WITHOUT_REFUSING"], "record"),
        (["WITHOUT_CHALLENGES", "CUT"], "record"),
        (["WITHOUT_LISTING_AGAIN", "SPLIT"], "record"),
        (["WITHOUT_KEEPING_CHALLENGES", "SPLIT"], "record"),
        (["WITHOUT_INCARNATIONS", "REPEAT"], "copies"),
    ],
    ids=lambda value: value[0].lower() if isinstance(value, list) else "",
)
def test_without_a_rule_the_model_finds_its_race(verify, defines, broken):
    assert re.search(f"assertion violated .*{broken}", verify(*defines))


def test_no_interleaving_has_two_writers_in_an_epoch_or_opens_a_folder_that_lacks_a_write(verify):
    report = verify(model="custody.pml")
    assert "errors: 0" in report, report
    assert not re.search("not completed|depth too small|out of memory", report), report
    assert int(re.search(r"(\d+) states, stored", report)[1]) > 10_000


@pytest.mark.parametrize("rule", ["A_WHOLE_COPY", "RAISING_AT_AN_OPENING", "CHECKING_THE_SOURCE", "A_NEW_LINEAGE"])
def test_without_a_rule_of_custody_the_model_finds_its_race(verify, rule):
    assert "assertion violated" in verify(f"WITHOUT_{rule}", model="custody.pml")
