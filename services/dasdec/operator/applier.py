"""Makes one live object match its manifest, and makes no call when it does."""

import hashlib
import json
import logging
from typing import Any

from dasdec.operator.api import Api
from dasdec.operator.manifests import CLAIM, Manifest
from dasdec.operator.naming import MANAGER

_log = logging.getLogger(__name__)


class Applier:
    """Only the API server knows its defaults, so no comparison here could tell whether an object has drifted.

    Instead this remembers what each apply returned, and applies again when either side has changed since. After a
    restart it applies everything once, which changes nothing that was right.
    """

    def __init__(self, api: Api) -> None:
        self._api = api
        self._applied: dict[tuple[str, str], str] = {}

    def apply(self, manifest: Manifest, live: Manifest | None) -> Manifest:
        kind, name = key = manifest["kind"], manifest["metadata"]["name"]
        if live is not None:
            if "deletionTimestamp" in live["metadata"] or self._applied.get(key) == _digest(manifest, live):
                return live
            if kind == CLAIM:
                if _has_metadata(live, manifest):
                    return live
                # It can neither shrink nor change class, so the chart's values hold only for new claims.
                manifest = manifest | {"spec": live["spec"]}
            elif managers := with_edits_claimed(live["metadata"].get("managedFields", []), manifest["apiVersion"]):
                self._api.replace_field(live, "/metadata/managedFields", managers)
        result = self._api.apply(manifest)
        if live is None or live["metadata"]["resourceVersion"] != result["metadata"]["resourceVersion"]:
            _log.info("%s %s %s", "updated" if live else "created", kind, name)
        self._applied[key] = _digest(manifest, result)
        return result

    def delete(self, live: Manifest) -> None:
        self._applied.pop((live["kind"], live["metadata"]["name"]), None)
        if "deletionTimestamp" not in live["metadata"]:
            self._api.delete(live)
            _log.info("deleted %s %s", live["kind"], live["metadata"]["name"])


def with_edits_claimed(managers: list[dict[str, Any]], api_version: str) -> list[dict[str, Any]] | None:
    """The `managedFields` in which fields edited by hand are the operator's, or None if there are none.

    Server-side apply restores a field that was changed, but keeps one that was added: a node selector, or a second
    port named grpc. Once the operator owns such a field, its next apply removes it. `kubectl rollout restart`, and
    tools that use server-side apply themselves, keep what is theirs.
    """

    def is_edit(entry: dict[str, Any]) -> bool:
        by_hand = entry["operation"] == "Update" and entry["manager"] != "kubectl-rollout"
        return by_hand and not entry.get("subresource") and bool({"f:spec", "f:data"} & entry["fieldsV1"].keys())

    if not any(map(is_edit, managers)):
        return None
    fields: dict[str, Any] = {}
    others = []
    for entry in managers:
        if is_edit(entry) or entry["manager"] == MANAGER:
            fields = _union(fields, entry["fieldsV1"])
        else:
            others.append(entry)
    own = {"manager": MANAGER, "operation": "Apply", "apiVersion": api_version, "fieldsType": "FieldsV1"}
    return [own | {"fieldsV1": fields}, *others]


def _union(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    return first | {key: _union(first.get(key, {}), fields) for key, fields in second.items()}


def _has_metadata(live: Manifest, manifest: Manifest) -> bool:
    has, wanted = live["metadata"], manifest["metadata"]
    return all(wanted[field].items() <= has.get(field, {}).items() for field in ("labels", "annotations"))


def _digest(manifest: Manifest, live: Manifest) -> str:
    metadata = [live["metadata"].get(field) for field in ("uid", "labels", "ownerReferences")]
    seen = [manifest, metadata, live.get("spec"), live.get("data")]
    return hashlib.sha256(json.dumps(seen, sort_keys=True).encode()).hexdigest()
