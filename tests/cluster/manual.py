"""The manual's grpcurl examples, for the chart's default tree."""

import json
import re
import shlex

from tests.cluster.harness import run
from tests.conftest import ROOT

from dasdec.model.topology import Topology

DEFAULT_TREE = ROOT / "k8s/fat-tree.yaml"


def check_sfs_and_dry_runs(grpcurl, target):
    def call(flags):
        return run(grpcurl, *shlex.split(flags.replace("\\\n", "").replace("127.0.0.1:7700", target)))

    page = (ROOT / "docs/internals/links.md").read_text(encoding="utf-8")
    assert json.loads(call(re.search(r"^grpcurl (.*?)```", page, re.DOTALL | re.MULTILINE)[1])) == {"accepted": 1}

    # The tutorial's tree has the same shape, and numbers its datacenters from the top.
    levels = Topology.load(DEFAULT_TREE).level
    names = sorted(levels, key=lambda name: (-levels[name], name))
    page = (ROOT / "docs/tutorials/protocol-with-grpcurl.md").read_text(encoding="utf-8")
    page = re.sub(r'"s(\d)"', lambda number: f'"{names[int(number[1])]}"', page).replace('"any"', '"non-rt"')
    assert "is a method" in call(re.search(r"\$ grpcurl (.* describe .*)", page)[1])
    dry_runs = re.findall(r"\$ grpcurl ([^|$]*/DryRun(\w+)) \|", page)
    assert {rpc for _, rpc in dry_runs} == {"Sfs", "PushUp", "PushDown", "Ack"}
    for flags, _ in dry_runs:
        assert " receives from " in json.loads(call(flags))["steps"][0]["text"]
