"""Hastens a changed ConfigMap or Secret into the pods that mount it.

The kubelet rewrites those files only when it syncs the pod, which left alone takes up to a minute and a half. Any
change to the pod's annotations makes it sync at once. It may hear of that before it hears of the new files, so it is
asked twice.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Self

from dasdec.operator.api import Api
from dasdec.operator.manifests import Manifest
from dasdec.operator.observed import Observed

ANNOTATION = "dasdec.io/sync"
APART_S = 2
_USUAL_TIMES = 2
_MOST_TIMES = 10


class _Asked(NamedTuple):
    """What the annotation records, so that a restarted operator knows it too."""

    files: str
    times: int
    last_s: int

    @classmethod
    def of(cls, pod: Manifest) -> Self | None:
        with suppress(KeyError, ValueError):
            files, times, last_s = pod["metadata"]["annotations"][ANNOTATION].split()
            return cls(files, int(times), int(last_s))
        return None


def hasten(api: Api, observed: Observed, pod: Manifest, now_s: int, *, lags: bool) -> bool:
    """Whether it wants to be called again soon. `lags` says that the pod is known to have old files still."""
    mounted = [observed.get(*key) for key in _mounted(pod)]
    data = json.dumps([live and live.get("data") for live in mounted], sort_keys=True)
    files, asked = hashlib.sha256(data.encode()).hexdigest()[:12], _Asked.of(pod)
    wanted = _MOST_TIMES if lags else _USUAL_TIMES
    if asked is None:
        times = _USUAL_TIMES  # a new pod has only just read them
    elif asked.files != files:
        times = 1
    elif asked.times < wanted and abs(now_s - asked.last_s) >= APART_S:
        times = asked.times + 1
    else:
        return asked.times < wanted
    api.annotate(pod, {ANNOTATION: f"{files} {times} {now_s}"})
    return times < wanted


def _mounted(pod: Manifest) -> Iterator[tuple[str, str]]:
    """The service account's token comes with a ConfigMap too, which is none of ours to follow."""
    for volume in pod["spec"]["volumes"]:
        if volume["name"] in ("config", "tls"):
            for source in volume.get("projected", {}).get("sources", [volume]):
                if config_map := source.get("configMap"):
                    yield "ConfigMap", config_map["name"]
                if secret := source.get("secret"):
                    yield "Secret", secret.get("secretName") or secret["name"]
