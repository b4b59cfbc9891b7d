"""Gives the chart the package's version, which is stated only in pyproject.toml."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent

version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
chart = ROOT / "helm/dasdec/Chart.yaml"
chart.write_text(re.sub(r"(?m)^(version|appVersion): .*", rf"\1: {version}", chart.read_text()))
