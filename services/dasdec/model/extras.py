"""Says what to install when a feature needs an optional package."""

from importlib.util import find_spec

from dasdec.model.errors import InputError


def require_research(feature: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise InputError(f"{feature} needs {' and '.join(missing)}: pip install 'dasdec[research]'")
