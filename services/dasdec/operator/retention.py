"""Keeps the datacenters' claims and the authority when their topology goes, for the next of that name to adopt.

They have the topology's labels and no owner, so Kubernetes never collects them. A store opens only under the identity
that it was stamped with, so each claim records that, and a topology that finds claims takes its identity from them.
"""

from collections import Counter
from collections.abc import Collection

from dasdec.client import DatacenterStatus
from dasdec.operator import naming
from dasdec.operator.api import Api
from dasdec.operator.applier import Applier
from dasdec.operator.manifests import CLAIM, Manifest, OwningTopology
from dasdec.operator.observed import Observed, annotation, label
from dasdec.operator.survey import SiteSurvey


def identity(topology: Manifest, observed: Observed) -> str:
    """It is chosen once, and then holds whatever becomes of the claims."""
    uid: str = topology["metadata"]["uid"]
    if running := topology.get("status", {}).get("running"):
        return str(running.get("identity", uid))
    claims = [live for live in observed.owned() if live["kind"] == CLAIM and not _is_going(live)]
    found = Counter(filter(None, (annotation(claim, naming.IDENTITY_ANNOTATION) for claim in claims)))
    return found.most_common(1)[0][0] if found else uid


def disown(api: Api, observed: Observed, owner: OwningTopology) -> None:
    """Takes the topology from among the owners of whatever must outlive it."""
    for live in observed.owned():
        owners = live["metadata"].get("ownerReferences", [])
        if owner.is_outlived_by(live["kind"], live["metadata"]["name"]) and owners and not _is_going(live):
            metadata = live["metadata"] | {"ownerReferences": [each for each in owners if each["uid"] != owner.uid]}
            if live["kind"] == CLAIM:
                metadata["annotations"] = metadata.get("annotations", {}) | {naming.IDENTITY_ANNOTATION: owner.identity}
            observed.record(api.replace_field(live, "/metadata", metadata))


def retire_claims(api: Api, applier: Applier, observed: Observed, survey: SiteSurvey, staying: Collection[str]) -> None:
    """Call it before the StatefulSets of removed datacenters are deleted, while those can still say what they hold.

    Only claims that are known to hold nobody are deleted. One with no StatefulSet is an earlier tree's, and is left.
    """
    leaving = {
        name: live
        for live in observed.owned()
        if live["kind"] == "StatefulSet" and (name := label(live, naming.DATACENTER_LABEL)) not in ("", *staying)
    }
    statuses = survey.statuses([name for name in leaving if observed.is_ready(name)]) if leaving else {}
    for name, stateful_set in leaving.items():
        claim, status = observed.get(CLAIM, stateful_set["metadata"]["name"]), statuses.get(name)
        if claim is None or claim not in observed.owned() or _is_going(claim) or _is_going(stateful_set):
            continue
        folders = observed.claim(naming.folders_claim(stateful_set["metadata"]["name"]))
        if observed.has_never_run(name):
            if folders and folders.get("status", {}).get("phase") == "Pending":
                applier.delete(folders)
            applier.delete(claim)
        elif not isinstance(status, DatacenterStatus) or status.users or any(status.placed.values()):
            # The tree goes on without these users, so a datacenter that gets this name later must not bring them back.
            api.annotate(claim, {naming.FOLDER_ANNOTATION: f"after-{stateful_set['metadata']['uid']}"})
        elif not (status.kept_aside or status.store_losses or status.keeps_folders) and not annotation(
            claim, naming.FOLDER_ANNOTATION
        ):
            for each in filter(None, (folders, claim)):
                applier.delete(each)


def _is_going(live: Manifest) -> bool:
    return "deletionTimestamp" in live["metadata"]
