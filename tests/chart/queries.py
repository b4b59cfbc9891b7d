"""The dashboards' queries, with their variables filled in as Grafana would."""

import json
from string import Template

from tests.chart.values import CHART


def panel_queries(**variables):
    for path in sorted((CHART / "dashboards").glob("*.json")):
        for panel in json.loads(path.read_text())["panels"]:
            for target in panel.get("targets", []):
                yield f"{path.stem}: {panel['title']}", Template(target["expr"]).substitute(variables)


def variable_queries(**variables):
    """Each as a selector and a label."""
    for path in sorted((CHART / "dashboards").glob("*.json")):
        for variable in json.loads(path.read_text())["templating"]["list"]:
            if variable["type"] == "query":
                query = Template(variable["query"]).substitute(variables)
                yield query.removeprefix("label_values(").removesuffix(")").rsplit(", ", 1)
