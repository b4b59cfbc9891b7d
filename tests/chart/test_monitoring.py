import asyncio
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.request import urlopen

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families
from tests.chart.queries import panel_queries
from tests.chart.values import CHART, ON
from tests.conftest import ROOT

from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node.certificates import issue_all
from dasdec.node.gateway import GatewayPlace
from dasdec.node.server import DatacenterServer
from dasdec.operator.metrics import Metrics

VARIABLES = {"namespace": "edge", "topology": "dasdec", "datacenter": "poa-0", "__rate_interval": "1m"}
RULES = CHART / "rules/alerts.yaml"


@pytest.fixture
def promtool(tool):
    def run(*arguments):
        result = subprocess.run([tool("promtool"), *arguments], capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run


def test_the_dashboards_are_current(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/dashboards.py", tmp_path], check=True)
    for path in (CHART / "dashboards").iterdir():
        assert path.read_text() == (tmp_path / path.name).read_text(), "run `make manifests`"


@pytest.mark.parametrize("name", ["overview", "datacenter", "gateways"])
def test_panels_use_the_data_source_variable_and_do_not_overlap(name):
    cells = []
    for panel in json.loads((CHART / f"dashboards/{name}.json").read_text())["panels"]:
        assert panel["type"] == "row" or panel["datasource"]["uid"] == "${datasource}"
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells += [(column, row) for column in range(x, x + width) for row in range(y, y + height)]
    assert len(cells) == len(set(cells))
    assert max(cells)[0] == 23


def stat_panels():
    boards = (json.loads(path.read_text()) for path in sorted((CHART / "dashboards").iterdir()))
    return [panel for board in boards for panel in board["panels"] if panel["type"] == "stat"]


def test_a_figure_is_the_present_one_and_neither_no_data_nor_not_serving_is_green():
    steps = {panel["title"]: panel["fieldConfig"]["defaults"]["thresholds"]["steps"] for panel in stat_panels()}
    assert all(target.get("instant") for panel in stat_panels() for target in panel["targets"])
    assert {each[0]["color"] for each in steps.values()} == {"text"}
    assert [(step["value"], step["color"]) for step in steps["Serving"][1:]] == [(0, "red"), (1, "green")]


def test_the_figures_show_a_datacenter_that_has_gone(promtool, tmp_path):
    queries, scope = dict(panel_queries(**VARIABLES)), 'namespace="edge", topology="dasdec"'
    series = {
        f'dasdec_datacenter_expected{{{scope}, datacenter="poa-0"}}': "1x3",
        f'dasdec_datacenter_expected{{{scope}, datacenter="cloud"}}': "1x3",
        f'dasdec_serving{{{scope}, datacenter="poa-0"}}': "1 stale",
        f'up{{job="dasdec", {scope}, datacenter="poa-0"}}': "1 stale",
        f'up{{job="dasdec", {scope}, datacenter="cloud"}}': "1 1 0 stale",
    }
    wanted = {"datacenter: Serving": [1, 0, 0, 0], "overview: Datacenters down": [0, 1, 2, 2]}
    case = {
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [
            {"expr": queries[title], "eval_time": f"{minute}m", "exp_samples": [{"labels": "{}", "value": value}]}
            for title, values in wanted.items()
            for minute, value in enumerate(values)
        ],
    }
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump({"tests": [case]}))
    assert "SUCCESS" in promtool("test", "rules", tmp_path / "cases.yaml")


def test_every_query_parses(promtool, tmp_path):
    rules = [{"record": f"q{n}", "expr": query} for n, (_, query) in enumerate(panel_queries(**VARIABLES))]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    assert f"{len(rules)} rules found" in promtool("check", "rules", tmp_path / "rules.yaml")


async def test_every_metric_in_a_query_or_an_alert_is_one_that_is_served(tmp_path):
    classes = [{"name": "app", "cpu": [1], "cost": [1], "workload": {"command": ["unused"], "state": {}}}]
    extras = {"gateway": {"auth": "none"}, "leafResources": {"memory": "1Gi"}}
    tree = Topology.from_spec({"fatTree": {"levels": 2}, "serviceClasses": classes, **extras})
    config = NodeConfig(
        "t", "t", tree.local_config("poa-0"), {"cloud": f"unix:{tmp_path}/silent"}, gateway=tree.gateway("poa-0")
    )
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        issue_all(tmp_path, "t", ["poa-0"])
        server = DatacenterServer(
            config,
            tls_dir=tmp_path / "datacenters/poa-0",
            metrics_listen="127.0.0.1:0",
            gateway=GatewayPlace("127.0.0.1:1", Path(folder)),
        )
        await server.start()
        try:
            text = await asyncio.to_thread(lambda: urlopen(f"http://127.0.0.1:{server.metrics_port}/metrics").read())
        finally:
            await server.stop()
    served = {sample.name for family in text_string_to_metric_families(text.decode()) for sample in family.samples}
    served |= {family.name for family in Metrics().collect()}
    queries = [RULES.read_text(), *(query for _, query in panel_queries(**VARIABLES))]
    assert set(re.findall(r"dasdec_\w+", " ".join(queries))) <= served


def test_each_alert_fires_when_it_should_and_not_before(promtool):
    cases = Path(__file__).with_name("alerts.yaml")
    assert "SUCCESS" in promtool("test", "rules", cases)
    assert set(re.findall(r"Dasdec\w+", cases.read_text())) == set(re.findall(r"Dasdec\w+", RULES.read_text()))


def test_prometheus_takes_its_configuration(render, promtool, tmp_path):
    for name, text in render({"monitoring": ON})["ConfigMap", "dasdec-prometheus"]["data"].items():
        (tmp_path / name).write_text(text)
    assert "rules found" in promtool("check", "config", tmp_path / "prometheus.yaml")


def test_prometheus_scrapes_the_operators_pod(render):
    objects = render({"monitoring": ON})
    jobs = yaml.safe_load(objects["ConfigMap", "dasdec-prometheus"]["data"]["prometheus.yaml"])["scrape_configs"]
    (job,) = (job for job in jobs if job["job_name"] == "dasdec-operator")
    pod = objects["Deployment", "dasdec-operator"]["spec"]["template"]
    selector = dict(pair.split("=") for pair in job["kubernetes_sd_configs"][0]["selectors"][0]["label"].split(","))
    assert selector.items() <= pod["metadata"]["labels"].items()
    (kept,) = (rule["regex"] for rule in job["relabel_configs"] if rule.get("action") == "keep")
    assert kept in [port["name"] for port in pod["spec"]["containers"][0]["ports"]]
