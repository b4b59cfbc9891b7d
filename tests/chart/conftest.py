import shutil
import subprocess

import pytest
import yaml
from tests.chart.values import CHART


@pytest.fixture(scope="session", params=["helm", "helm3"])
def helm(request, tool, tmp_path_factory):
    """Runs the real helm with these values, and with no cluster within its reach."""
    path = tmp_path_factory.mktemp("helm") / "values.yaml"

    def run(*arguments, values=None, chart=CHART):
        path.write_text(yaml.safe_dump(values or {}))
        command = [tool(request.param), *arguments, chart, "--values", path, "--kubeconfig", path.with_name("none")]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    return run


@pytest.fixture(scope="session")
def render(helm):
    def render(values=None, release="dasdec", flags=(), chart=CHART):
        result = helm("template", *flags, release, "--namespace", "edge", values=values, chart=chart)
        assert result.returncode == 0, result.stderr
        documents = [document for document in yaml.safe_load_all(result.stdout) if document]
        objects = {(document["kind"], document["metadata"]["name"]): document for document in documents}
        assert len(objects) == len(documents)
        return objects

    return render


@pytest.fixture(scope="session")
def notes(render, tmp_path_factory):
    """Helm 3 prints the notes only when it has a cluster, so a copy of the chart renders them into an object."""
    chart = shutil.copytree(CHART, tmp_path_factory.mktemp("notes") / "chart")
    text = '{{ include "dasdec/templates/NOTES.txt" . | toJson }}'
    (chart / "templates/notes.yaml").write_text(f"kind: Notes\nmetadata: {{name: notes}}\ntext: {text}\n")
    return lambda values: render(values, chart=chart)["Notes", "notes"]["text"]
