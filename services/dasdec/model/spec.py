"""The `EdgeTopology` document: the one schema behind the file, the CRD and their error messages."""

from ipaddress import ip_network
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StrictBool, model_validator
from pydantic.alias_generators import to_camel

from dasdec.model import quantities, sla
from dasdec.model.amounts import Amounts
from dasdec.model.archive import BucketSettings
from dasdec.model.durations import Duration
from dasdec.model.durations import seconds as seconds
from dasdec.model.gateway import GatewaySettings, verifying_keys
from dasdec.model.local_config import ProtocolName, ServiceClass, Settings, StateSettings
from dasdec.model.names import NAME_PATTERN

API_VERSION = "dasdec.io/v1alpha1"
MAX_DATACENTERS = 100_000
MAX_LEVELS = 32
MAX_CLASSES = 64
MAX_RESOURCES = 16
MAX_CPU = 10**9
MAX_WARM = 1000
MAX_PRIORITY = 10**9
MAX_HOLD_S = 240
# Timers go on firing while a request is on its way, so a simulation with slower steps than these would never end.
MAX_DELAY_S = 60
MIN_LINK_MBPS = 0.001
MAX_PROXIES = 256
MAX_VARIABLES = 256
MAX_ENROLLED = 256  # their authorities must fit in a ConfigMap

PATH_PATTERN = r"^(/\.?[-_~A-Za-z0-9][-._~A-Za-z0-9]*)+/?$"
QUANTITY_PATTERN = r"^[0-9]{1,9}(\.[0-9]{1,3})?m?$"
_PORT = "[1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]"
ADDRESS_PATTERN = rf"^([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\]):({_PORT})$"
ENDPOINT_PATTERN = rf"^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:({_PORT}))?/?$"
BUCKET_PATTERN = r"^[a-z0-9][-.a-z0-9]{1,61}[a-z0-9]$"
REGION_PATTERN = r"^[-A-Za-z0-9]{1,63}$"
SECRET_PATTERN = r"^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$"
PREFIX_PATTERN = r"^/?[-_A-Za-z0-9][-._A-Za-z0-9]*(/[-_A-Za-z0-9][-._A-Za-z0-9]*)*/?$"

Name = Annotated[str, Field(pattern=NAME_PATTERN, max_length=63)]
Cpu = Annotated[int, Field(strict=True, ge=0, le=MAX_CPU)]
Demand = Annotated[int, Field(strict=True, ge=1, le=MAX_CPU)]
Cost = Annotated[float, Field(strict=True, ge=0, le=1e12)]
Fanout = Annotated[int, Field(strict=True, ge=1, le=MAX_DATACENTERS)]


def amounts(resources: dict[str, Any] | None) -> Amounts:
    parsed = {name: quantities.parse(name, quantity) for name, quantity in sorted((resources or {}).items())}
    return Amounts({name: amount for name, amount in parsed.items() if amount})


def _check_resources(resources: Any) -> Any:
    if not isinstance(resources, dict):
        return resources
    amounts({str(name): quantity for name, quantity in resources.items()})
    return {name: each if isinstance(each, int) else str(each) for name, each in resources.items()}


Resources = Annotated[dict[str, int | str], Field(max_length=MAX_RESOURCES), BeforeValidator(_check_resources)]


def _check_delay(delay: str) -> str:
    if seconds(delay) > MAX_DELAY_S:
        raise ValueError(f"every request would wait for this, so it may be {MAX_DELAY_S}s at most, not {delay}")
    return delay


Delay = Annotated[Duration, AfterValidator(_check_delay)]


def _check_variables(variables: Any) -> Any:
    for name, value in variables.items() if isinstance(variables, dict) else ():
        if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
            raise ValueError(f"{name!r} is not a variable's name")
        if name.startswith("DASDEC_"):
            raise ValueError(f"{name} begins with DASDEC_, and those variables are DASDEC's own")
        if not isinstance(value, str) or "\0" in value:
            raise ValueError(f"the value of {name} must be text, so put it in quotes")
    return variables


Variables = Annotated[dict[str, str], Field(max_length=MAX_VARIABLES), BeforeValidator(_check_variables)]
Network = Annotated[str, Field(max_length=64), AfterValidator(lambda text: str(ip_network(text)))]


class Schema(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, extra="forbid", frozen=True, validate_default=True)

    def _require_one(self, **choices: object) -> None:
        if sum(value is not None for value in choices.values()) != 1:
            raise ValueError(f"give exactly one of {' and '.join(choices)}")


class FatTree(Schema):
    levels: int = Field(
        strict=True, ge=1, le=MAX_LEVELS, description="How many levels, the PoAs and the root included."
    )
    fanout: Fanout | Annotated[list[Fanout], Field(max_length=MAX_LEVELS)] = Field(
        default=2, description="Children of each datacenter: one number, or one for each level from the root down."
    )

    @model_validator(mode="after")
    def _check_fanout(self) -> Self:
        if len(self.fanouts) != self.levels - 1:
            raise ValueError(f"fanout has {len(self.fanouts)} numbers, but {self.levels} levels need {self.levels - 1}")
        return self

    @property
    def fanouts(self) -> list[int]:
        return self.fanout if isinstance(self.fanout, list) else [self.fanout] * (self.levels - 1)


class DatacenterSpec(Schema):
    name: Name = Field(description="The datacenter's name.")
    parent: Name | None = Field(default=None, description="Its parent. The root alone has none.")
    site: Name | None = Field(default=None, description="The site that runs it. By default, its parent's.")
    address: str | None = Field(
        default=None, pattern=ADDRESS_PATTERN, max_length=260, description="Where children at other sites dial it."
    )
    cpu: Cpu | None = Field(default=None, description="Its capacity. By default, (level + 1) × leafCpu.")
    resources: Resources | None = Field(
        default=None, description="All that it has besides CPU. By default, (level + 1) × leafResources."
    )
    level: int | None = Field(
        default=None, strict=True, ge=0, lt=MAX_LEVELS, description="By default, one above its highest child."
    )
    draining: StrictBool = Field(default=False, description="Take nothing new, and move every service away.")
    node_selector: dict[str, str] | None = Field(default=None, description="The nodes for its pod and its workloads.")
    tolerations: list[dict[str, Any]] | None = Field(default=None, description="For its pod and its workloads.")


class Sla(Schema):
    latency: Duration = Field(description="The budget for the network and all stages together.")
    loads: list[Cpu] = Field(min_length=1, max_length=32, description="The load of each stage, in units of CPU.")
    max_cpu: int = Field(
        default=20, strict=True, ge=1, le=10_000, description="The most CPU that one service may take."
    )
    level_latency: Duration = Field(default="4ms", description="The round trip that each level adds.")
    cpu_cost: list[Cost] = Field(
        default=[32, 16, 8, 4, 2, 1],
        min_length=1,
        max_length=MAX_LEVELS,
        description="The cost of a unit of CPU per second, at each level from the PoA up.",
    )
    level_cost: Cost = Field(default=6, description="The cost of traffic per second that each level adds.")

    @model_validator(mode="after")
    def _check_reachable(self) -> Self:
        if not self.cpu():
            raise ValueError(f"even at the PoA, a latency of {self.latency} needs more than maxCpu ({self.max_cpu})")
        return self

    def cpu(self) -> list[int]:
        budget_ms, level_ms = seconds(self.latency) * 1000, seconds(self.level_latency) * 1000
        return sla.cpu_by_level(self.loads, budget_ms, level_ms, self.max_cpu, len(self.cpu_cost))

    def cost(self) -> list[float]:
        return [cpu * self.cpu_cost[level] + level * self.level_cost for level, cpu in enumerate(self.cpu())]


def _check_size(size: Any) -> str:
    try:
        if quantities.parse("memory", size):
            return str(size)
    except ValueError as error:
        raise ValueError(str(error).removeprefix("memory: ")) from None
    raise ValueError("it must be more than 0")


class StateSpec(Schema):
    checkpoint: Duration = Field(default="10s", description="How often what has changed is sent to the archive.")
    keep: Duration = Field(default="720h", description="How long the folder is kept after its user has left.")
    size: Annotated[int | str, BeforeValidator(_check_size)] = Field(
        default="1Gi", description="A folder that is larger is neither moved nor archived."
    )
    path: str = Field(default="/data", pattern=PATH_PATTERN, max_length=200, description="Where a pod mounts it.")

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if seconds(self.checkpoint) < 0.1:
            raise ValueError("checkpoint must be at least 100ms")
        if seconds(self.keep) < 1:
            raise ValueError("keep must be at least 1s")
        return self

    def resolve(self) -> StateSettings:
        size = quantities.parse("memory", self.size)
        return StateSettings(seconds(self.checkpoint), seconds(self.keep), size, self.path)


class Workload(Schema):
    template: dict[str, Any] | None = Field(default=None, description="A pod template, for Kubernetes.")
    command: list[str] | None = Field(default=None, min_length=1, description="A command, for a local cluster.")
    env: Variables | None = Field(default=None, description="Variables for a command. A template has its own.")
    warm: int | None = Field(
        default=None, strict=True, ge=0, le=MAX_WARM, description="How many instances each possible host keeps ready."
    )
    assign_path: str | None = Field(
        default=None, pattern=PATH_PATTERN, max_length=200, description="Where a POST tells a warm instance its user."
    )
    state: StateSpec | None = Field(default=None, description="Gives each service a folder that follows it.")

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        self._require_one(template=self.template, command=self.command)
        if self.env and self.template:
            raise ValueError("env goes with command; give a template's variables in its containers")
        if self.warm and not self.assign_path:
            raise ValueError("warm needs assignPath, where an instance is told whose it is")
        return self


class ServiceClassSpec(Schema):
    name: Name = Field(description="The class's name.")
    application: Name | None = Field(
        default=None, description="Classes that name the same one are its tiers. A device has a service for each."
    )
    cpu: list[Demand] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_LEVELS,
        description="The CPU needed at each level from the PoA up. The length is how high a service may go.",
    )
    cost: list[Cost] | None = Field(
        default=None, min_length=1, max_length=MAX_LEVELS, description="The cost per second at each of those levels."
    )
    sla: Sla | None = Field(default=None, description="A latency budget, from which cpu and cost are derived.")
    resources: Resources | None = Field(
        default=None, description="What a service needs besides CPU, such as memory: 512Mi or nvidia.com/gpu: 1."
    )
    workload: Workload | None = Field(default=None, description="What the host runs for each service of this class.")
    priority: int = Field(
        default=0,
        strict=True,
        ge=-MAX_PRIORITY,
        le=MAX_PRIORITY,
        description="A higher class waits less for room, and is shed later under overload. It never evicts.",
    )
    trades: StrictBool | None = Field(
        default=None, description="Whether a service may be moved just to save cost. By default, unless it has state."
    )
    closed: StrictBool | None = Field(
        default=None, description="Take no new users. Another site may then lack it, while it is added or removed."
    )

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        self._require_one(cpu=self.cpu, sla=self.sla)
        self._require_one(cost=self.cost, sla=self.sla)
        if self.cpu and self.cost and len(self.cpu) != len(self.cost):
            raise ValueError(f"cpu has {len(self.cpu)} entries and cost has {len(self.cost)}; both need one a level")
        return self

    def resolve(self) -> ServiceClass:
        cpu, cost = (self.sla.cpu(), self.sla.cost()) if self.sla else (self.cpu or [], self.cost or [])
        workload = self.workload.model_dump(by_alias=True, exclude_none=True) if self.workload else None
        rest = self.priority, amounts(self.resources), bool(self.closed), self.application or ""
        state = self.workload.state.resolve() if self.workload and self.workload.state else None
        trades = state is None if self.trades is None else self.trades
        return ServiceClass(self.name, tuple(cpu), tuple(cost), workload, *rest, state, trades)


class ProtocolSpec(Schema):
    algorithm: ProtocolName = Field(default="dasdec", description="dasdec-paper is the protocol as published.")
    sfs_delay: Delay = Field(default="100us", description="Requests gather for (level + 1) times this.")
    push_down_delay: Delay = Field(default="400us", description="A push-down starts after (level + 1) times this.")
    feasibility_period: Duration = Field(default="10s", description="How long dasdec-paper's F-mode lasts.")
    request_timeout: Duration = Field(default="10s", description="How long to wait for an answer that may be lost.")
    handover_timeout: Duration = Field(default="2s", description="How long a new PoA waits for the old one.")
    host_grace: Duration = Field(default="30s", description="A host cut off for this long has its services replaced.")
    lease: Duration = Field(
        default="0s", description="Free a service whose user is silent for this long. 0s is never, or 10m at a gateway."
    )
    trade_delay: Duration = Field(
        default="10ms", description="How long changes settle before prices and trades follow."
    )
    trade_horizon: Duration = Field(
        default="4s", description="An optional move must repay its cost within (level + 1) times this. 0s makes none."
    )
    overlap: Duration = Field(default="60s", description="How long a new instance has to become ready.")

    @model_validator(mode="after")
    def _check_timeouts(self) -> Self:
        for name in ("request_timeout", "handover_timeout", "host_grace"):
            if seconds(getattr(self, name)) < 0.001:
                raise ValueError(f"{to_camel(name)} must be at least 1ms")
        return self

    def resolve(self) -> Settings:
        timers = {f"{name}_s": seconds(value) for name, value in self if name != "algorithm"}
        return Settings(self.algorithm, **timers)


class GatewaySpec(Schema):
    auth: Literal["none", "jwt"] = Field(
        description="none takes the id from the header Dasdec-Service, and jwt from a bearer token's subject."
    )
    key: str | None = Field(
        default=None, max_length=65_536, description="For jwt: the public key in PEM, or several while keys change."
    )
    issuer: str | None = Field(default=None, min_length=1, max_length=1024, description="For jwt: the iss to require.")
    audience: str | None = Field(
        default=None, min_length=1, max_length=1024, description="For jwt: the aud to require."
    )
    new_ids_per_second: int = Field(
        default=100, strict=True, ge=1, le=100_000, description="How many arrivals and handovers each gateway takes."
    )
    hold_timeout: Duration = Field(default="30s", description="How long a request may wait for its instance.")
    trusted_proxies: list[Network] | None = Field(
        default=None,
        max_length=MAX_PROXIES,
        description="The networks whose X-Forwarded-For or PROXY header is believed.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.auth == "jwt":
            if self.key is None:
                raise ValueError("auth: jwt needs key, the public key that tokens are checked with")
            verifying_keys(self.key)
        elif self.key is not None or self.issuer or self.audience:
            raise ValueError("key, issuer and audience go with auth: jwt; under auth: none, nothing is checked")
        if not 0.001 <= seconds(self.hold_timeout) <= MAX_HOLD_S:
            raise ValueError(f"holdTimeout must be from 1ms to {MAX_HOLD_S}s")
        return self

    def resolve(self) -> GatewaySettings:
        limits = self.new_ids_per_second, seconds(self.hold_timeout)
        return GatewaySettings(
            self.auth, self.key, self.issuer, self.audience, *limits, tuple(self.trusted_proxies or ())
        )


PAPER_CLASSES = [
    ServiceClassSpec(name="rt", cpu=[17, 17, 19], cost=[544, 278, 164]),
    ServiceClassSpec(name="non-rt", cpu=[17] * 6, cost=[544, 278, 148, 86, 58, 47]),
]


class ArchiveSpec(Schema):
    bucket: str = Field(pattern=BUCKET_PATTERN, description="An S3 bucket, which must exist.")
    prefix: str | None = Field(
        default=None,
        pattern=PREFIX_PATTERN,
        max_length=200,
        description="Where in it. The topology's name is added.",
    )
    endpoint: str | None = Field(
        default=None, pattern=ENDPOINT_PATTERN, max_length=260, description="The server's URL, unless it is Amazon's."
    )
    region: str | None = Field(default=None, pattern=REGION_PATTERN, description="The bucket's region.")
    secret_name: str | None = Field(
        default=None,
        pattern=SECRET_PATTERN,
        description="For the operator: a Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.",
    )

    def resolve(self) -> BucketSettings:
        return BucketSettings(self.bucket, (self.prefix or "").strip("/"), self.endpoint or "", self.region or "")


class TrustSpec(Schema):
    authority: str | None = Field(default=None, max_length=16_384, description="That site's status.authority, in PEM.")
    revoked: StrictBool = Field(default=False, description="End the links with that site, and refuse it.")
    admin: StrictBool = Field(default=False, description="Let that site, above this one, read capacities and drain.")


class TopologySpec(Schema):
    fat_tree: FatTree | None = Field(default=None, description="A generated tree.")
    datacenters: list[DatacenterSpec] | None = Field(
        default=None, min_length=1, max_length=MAX_DATACENTERS, description="A listed tree, in any order."
    )
    leaf_cpu: Cpu = Field(default=34, description="A PoA's capacity. Level l has (l + 1) times as much.")
    leaf_resources: Resources | None = Field(
        default=None, description="What a PoA has besides CPU, such as memory: 4Gi. Level l has (l + 1) times as much."
    )
    service_classes: list[ServiceClassSpec] = Field(
        default=PAPER_CLASSES, min_length=1, max_length=MAX_CLASSES, description="By default, rt and non-rt."
    )
    migration_cost: Cost = Field(default=600, description="The cost of moving one service once.")
    cpu_unit: str = Field(
        default="10m", pattern=QUANTITY_PATTERN, description="What a workload's pod requests for each unit of CPU."
    )
    link_delay: Delay = Field(default="22us", description="The simulator's propagation delay on each link.")
    link_mbps: float = Field(
        default=10, strict=True, ge=MIN_LINK_MBPS, le=1e9, description="The simulator's link rate, in Mbit/s."
    )
    protocol: ProtocolSpec = Field(default=ProtocolSpec(), description="The protocol's variant and timers.")
    gateway: GatewaySpec | None = Field(default=None, description="Gives each PoA an HTTP port that follows its users.")
    archive: ArchiveSpec | None = Field(
        default=None, description="A bucket for folders' checkpoints, in place of a directory at the root."
    )
    site: Name | None = Field(
        default=None, description="Marks this as one site's document, which only names the datacenters of other sites."
    )
    allow_plaintext_between_sites: StrictBool | None = Field(
        default=None, description="Lets links between sites go without TLS, so that anybody may read or forge them."
    )
    trust: dict[str, TrustSpec] | None = Field(
        default=None, max_length=MAX_ENROLLED, description="For the operator: the sites that this one enrols, by name."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._require_one(fatTree=self.fat_tree, datacenters=self.datacenters)
        names = [service_class.name for service_class in self.service_classes]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"serviceClasses names {repeated[0]!r} twice")
        if self.gateway and not any(service_class.workload for service_class in self.service_classes):
            raise ValueError("a gateway needs a service class with a workload, to send requests to")
        return self


class Metadata(BaseModel):
    """Other fields are Kubernetes' own, and pass unread."""

    name: Name = "default"


class EdgeTopology(Schema):
    api_version: Literal["dasdec.io/v1alpha1"]
    kind: Literal["EdgeTopology"]
    metadata: Metadata = Metadata()
    spec: TopologySpec
    status: Any = None  # so that the output of `kubectl get -o yaml` loads
