"""How the operator runs datacenters. The chart writes these from its values."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from dasdec.model.errors import InputError
from dasdec.model.text import read_text


class _Values(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, validate_by_name=True, extra="forbid", frozen=True)


class Exposure(_Values):
    """The Service by which other sites reach a datacenter."""

    type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = "ClusterIP"
    annotations: dict[str, str] = {}
    spec: dict[str, Any] = {}  # more fields, such as loadBalancerSourceRanges


class Allowances(_Values):
    """What a workload's template may use beyond the ordinary. All but `fields` are names of objects."""

    fields: list[str] = []
    secrets: list[str] = []
    config_maps: list[str] = []
    claims: list[str] = []
    service_accounts: list[str] = []


class Storage(_Values):
    """A claim for services' folders, or for the archive."""

    size: str
    class_name: str = ""  # empty for that of the stores
    access_mode: Literal["ReadWriteOnce", "ReadWriteMany"] = "ReadWriteOnce"


class Options(_Values):
    namespace: str
    site: str | None = None
    expose: Exposure = Exposure()
    image: str
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: list[dict[str, str]] = []
    resources: dict[str, Any] = {}
    gateway_image: str = "haproxy:2.6"
    gateway_resources: dict[str, Any] = {}
    storage_size: str = "256Mi"
    storage_class: str = ""  # empty for the cluster's default
    pod_user: int | None = Field(default=65532, ge=1)  # None where the platform assigns one, as OpenShift does
    reserved_names: list[str] = []  # of the chart's own Services and ConfigMaps
    max_datacenters: int = Field(default=100, ge=1)
    tls: bool = False
    plaintext_port_forward: bool = False  # with TLS, a port-forward needs no certificate
    generate_certificates: bool = True
    certificate_days: int = Field(default=90, ge=1)
    workload_account: str = ""  # the service account that may create pods; empty when workloads are off
    workloads_allow: Allowances = Allowances()
    scratch_size: str = ""  # the most that a workload's scratch folder may hold; empty for no limit
    folders: Storage = Storage(size="10Gi")
    archive: Storage = Storage(size="50Gi")

    @property
    def issues_certificates(self) -> bool:
        return self.tls and self.generate_certificates

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(read_text(path, 2**20))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(": ".join([str(path), *map(str, first["loc"]), first["msg"]])) from None
