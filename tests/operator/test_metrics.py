from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families
from tests.operator.trees import spec

from dasdec.model.topology import Topology
from dasdec.operator.metrics import Metrics
from dasdec.operator.transition import TreeStage


def event(kind, name, running=None):
    status = {"status": {"running": TreeStage(Topology.from_spec(running, name)).to_record()}} if running else {}
    return {"type": kind, "object": {"metadata": {"name": name}, "spec": spec("refused"), **status}}


def test_it_names_the_datacenters_that_should_run_at_this_site():
    def scrape():
        with urlopen(f"http://127.0.0.1:{port}/metrics") as answer:
            families = text_string_to_metric_families(answer.read().decode())
        return {tuple(sample.labels.values()): sample.value for family in families for sample in family.samples}

    metrics = Metrics()
    sites = {"cloud": {"site": "core", "address": "cloud.example.net:7700"}, "far": {"site": "north"}}
    with metrics.serving("127.0.0.1:0") as port:
        assert scrape() == {(): 0}
        metrics.observe(event(None, "town", spec("cloud near<cloud far<cloud", sites, site="core")))
        metrics.observe(event("ADDED", "new"))
        assert scrape() == {(): 2, ("cloud", "town"): 1, ("near", "town"): 1}
        metrics.observe(event("DELETED", "town", spec("cloud")))
        assert scrape() == {(): 1}
