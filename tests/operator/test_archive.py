"""The archive's bucket and its credentials reach the root alone."""

import json

import pytest
from tests.operator.test_manifests import objects, pod
from tests.operator.trees import OPTIONS, spec

from dasdec.model.node_config import NodeConfig
from dasdec.operator.admission import BadSpecError, check_spec
from dasdec.operator.manifests import CONFIG_FILE
from dasdec.operator.options import Allowances

ARCHIVE = {"bucket": "the-bucket", "endpoint": "http://store.example:8333", "secretName": "the-keys"}
ALLOWING = OPTIONS.model_copy(update={"workloads_allow": Allowances(secrets=["the-keys"])})


def test_only_the_root_is_told_of_the_bucket_and_given_the_secret():
    topology = check_spec("edge", spec() | {"archive": ARCHIVE}, ALLOWING)
    for word in ("the-bucket", "the-keys"):
        assert [name for name in topology.level if word in json.dumps(objects(topology, name))] == ["cloud"]
    config = NodeConfig.from_json(objects(topology, "cloud")["ConfigMap"]["data"][CONFIG_FILE])
    assert (config.archive.bucket, config.archive.endpoint) == ("the-bucket", ARCHIVE["endpoint"])
    variables = {each["name"]: each.get("valueFrom") for each in pod(topology, "cloud")["containers"][0]["env"]}
    assert variables["AWS_SECRET_ACCESS_KEY"]["secretKeyRef"]["name"] == "the-keys"


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"secretName": "edge-ca"}, "needs 'edge-ca' in the chart value workloads.allow.secrets"),
        ({"secretName": None}, "needs secretName"),
        ({"bucket": "s3://folders"}, "spec.archive.bucket"),
        ({"region": "eu west"}, "spec.archive.region"),
        ({"secretName": "Keys"}, "spec.archive.secretName"),
        ({"prefix": "a/../b"}, "spec.archive.prefix"),
        ({"endpoint": "https://me:secret@store.example"}, "spec.archive.endpoint"),
    ],
)
def test_an_archive_that_is_not_allowed_is_refused(change, complaint):
    with pytest.raises(BadSpecError, match=complaint):
        check_spec("edge", spec() | {"archive": ARCHIVE | change}, ALLOWING)
