"""Every fault that the doctor knows, with its advice. docs/guides/troubleshoot.md has the same list."""

from dataclasses import dataclass
from enum import Enum, StrEnum, unique

_MAX_MESSAGE_CHARACTERS = 1000  # it may quote a neighbour


class Check(StrEnum):
    NAMES = "names"
    REACH = "reach"
    CERTIFICATES = "certificates"
    CLOCKS = "clocks"
    AGREEMENT = "agreement"
    STORES = "stores"
    WORKLOADS = "workloads"
    FOLDERS = "folders"
    EXAMINATION = "examination"  # whether the others could be made


@dataclass(frozen=True, slots=True)
class Finding:
    """Plain text, so that a fault which only a later release knows passes through."""

    datacenter: str  # where it was seen, or empty for the caller's own machine
    check: str
    reason: str
    warning: bool  # it breaks nothing yet
    message: str
    advice: str


@unique
class Fault(Enum):
    NAME_UNRESOLVED = (
        Check.NAMES,
        "Correct the address, or add the name to the DNS that {who} uses. A Service's name resolves only in its own "
        "cluster.",
    )
    NOTHING_LISTENING = (
        Check.REACH,
        "Start the datacenter or the port-forward there, or correct the port. One that listens on 127.0.0.1 can be "
        "reached only from its own machine.",
    )
    UNREACHABLE = (
        Check.REACH,
        "Check the address, and let {who} connect to it through any firewall, NAT or NetworkPolicy on the way.",
    )
    NOT_A_DATACENTER = (
        Check.REACH,
        "Correct the address so that it leads to a datacenter's gRPC port. A proxy on the way must pass TCP "
        "through, and have a datacenter behind it. If the address is right, that datacenter is frozen.",
    )
    WRONG_DATACENTER = (
        Check.REACH,
        "Correct the address that {who} has for {parent}: its `address` in the topology, or --peer. If that is right, "
        "{parent} was given another's topology or certificate.",
    )
    CHILD_NEVER_JOINED = (
        Check.REACH,
        "Start {child} if it is not running. If it is, run dasdec doctor with {child} as the --target: a child dials "
        "its parent, so only it can see what is in the way.",
    )
    CHILD_LOST = (
        Check.REACH,
        "See whether {child} is running, and read its log. If it is, run dasdec doctor with {child} as the --target.",
    )
    LINK_DOWN = (Check.REACH, "The way to {parent} is open, so run dasdec doctor there, and read its log.")
    NOT_SERVING = (
        Check.REACH,
        "Read the log of {who}. If its disk is full or read-only, mend that: it then resumes by itself.",
    )
    TLS_ON_ONE_SIDE = (Check.CERTIFICATES, "Give {plain} a certificate with --tls-dir, or use TLS on neither side.")
    CERTIFICATE_EXPIRED = (
        Check.CERTIFICATES,
        "Renew it, and find out why that did not happen in time. A datacenter takes up new files with no restart.",
    )
    CERTIFICATE_EXPIRING = (
        Check.CERTIFICATES,
        "Renew it before then. If that should happen by itself, it is overdue: read the issuer's log.",
    )
    CERTIFICATE_NOT_YET_VALID = (
        Check.CERTIFICATES,
        "Set the clock that is wrong, at {who} or at the issuer. If it was the issuer's, issue the certificate again.",
    )
    CERTIFICATE_MISNAMED = (Check.CERTIFICATES, "Issue one that has {name} among its DNS names.")
    CERTIFICATE_WRONG_USAGE = (
        Check.CERTIFICATES,
        "Issue one for both server and client authentication: a datacenter answers calls, and dials its parent.",
    )
    CERTIFICATE_UNTRUSTED = (
        Check.CERTIFICATES,
        "Use certificates from one authority, or add that one to ca.crt at {who}. If it is another site's, enrol that "
        "site at this one.",
    )
    CERTIFICATE_REFUSED = (
        Check.CERTIFICATES,
        "Use a certificate from an authority that {other} trusts for it. If {other} is at another site, have its "
        "owner enrol this one. Check the clock there too.",
    )
    SITE_REVOKED = (
        Check.CERTIFICATES,
        "If that was not meant, or the site has a new authority, enrol it again where it was revoked. Otherwise take "
        "its datacenters out of the topology.",
    )
    CERTIFICATE_FILES_UNUSABLE = (
        Check.CERTIFICATES,
        "Put a matching ca.crt, tls.crt and tls.key there before {who} next restarts, or it will not start.",
    )
    CLOCKS_APART = (
        Check.CLOCKS,
        "Keep both machines on time with NTP. Placement does not need it, but tokens and certificates do.",
    )
    DISAGREEMENT = (
        Check.AGREEMENT,
        "Make the topologies of {child} and {parent} agree on that. The link then comes up by itself.",
    )
    LINK_VERSIONS_DIFFER = (
        Check.AGREEMENT,
        "Upgrade whichever of {child} and {parent} is older. Each side serves its own users meanwhile, and the link "
        "then comes up by itself.",
    )
    CONFIG_REFUSED = (
        Check.AGREEMENT,
        "Undo the change, or do what the message asks. {who} runs its last configuration until it can take this one.",
    )
    USERS_KEPT_ASIDE = (
        Check.AGREEMENT,
        "Put that back in the topology of {who} to serve them again, or let them go with dasdec discard.",
    )
    STORE_LOST = (
        Check.STORES,
        "Check the disk of {who}. If it is a PoA, place its missing users again. Then remove that folder, which holds "
        "anything that was left of the store, to clear this finding.",
    )
    WORKLOAD_UNREACHABLE = (
        Check.WORKLOADS,
        "Let {who} connect to the workloads of {host}: look at routes, firewalls and NetworkPolicies, and see that "
        "the workload listens on the port that it declares.",
    )
    NO_PATH_BETWEEN_SITES = (
        Check.WORKLOADS,
        "Traffic between sites follows the tree, on a second connection from each child to its parent's address. "
        "At the hop that fails, mend the link, or let the child make that connection.",
    )
    WORKLOADS_NOT_RUN = (Check.WORKLOADS, "Restart {who} with --run-workloads.")
    GATEWAY_DOWN = (
        Check.WORKLOADS,
        "Start HAProxy with the haproxy.cfg in the --gateway-dir of {who}, or read its log.",
    )
    CHECKPOINT_FAILING = (
        Check.FOLDERS,
        "Mend that, and the next checkpoint succeeds by itself. Until then only {who} has the latest writes. dasdec "
        "state list shows whose they are.",
    )
    CHECKPOINT_OVERDUE = (
        Check.FOLDERS,
        "See whether the archive, or a link between {who} and the root, is slow. If the folder changes faster than it "
        "can be sent, raise its class's state.checkpoint.",
    )
    ARCHIVE_DOWN = (
        Check.FOLDERS,
        "Mend that, and {who} resumes by itself. Meanwhile services run and move, but none is checkpointed or woken.",
    )
    ARCHIVE_DAMAGED = (
        Check.FOLDERS,
        "Check its disk or bucket. A host that has the folder mends it by itself. For one that dasdec state list still "
        "marks, put the objects back from a backup, or import or delete the folder.",
    )
    FOLDER_RESTORED = (
        Check.FOLDERS,
        "Unless it was imported, its host was lost, with any writes since its last checkpoint. If that host returns, "
        "what it has is kept aside.",
    )
    FOLDER_KEPT_ASIDE = (
        Check.FOLDERS,
        "Find it with dasdec state list, and if it has writes that matter, get it with dasdec state export --lineage. "
        "It goes when its class's state.keep has passed.",
    )
    NOT_PERMITTED = (Check.EXAMINATION, "Give --tls-dir an administrator's certificate, for NAME.admin.dasdec.")
    NO_ANSWER = (
        Check.EXAMINATION,
        "Ask again with a longer --timeout. If {silent} is still silent, it is overloaded or stuck: read its log.",
    )

    def __init__(self, check: Check, advice: str) -> None:
        self.check = check
        self._advice = advice

    @property
    def reason(self) -> str:
        return self.name.title().replace("_", "")

    def at(self, datacenter: str, message: str, **names: str) -> Finding:
        """`names` fill the advice in."""
        advice = self._advice.format(who=who(datacenter), **names)
        return Finding(
            datacenter, self.check, self.reason, self in _WARNINGS, message[:_MAX_MESSAGE_CHARACTERS], advice
        )


_WARNINGS = {
    Fault.CERTIFICATE_EXPIRING,
    Fault.CERTIFICATE_FILES_UNUSABLE,
    Fault.CLOCKS_APART,
    Fault.CONFIG_REFUSED,
    Fault.FOLDER_KEPT_ASIDE,
    Fault.FOLDER_RESTORED,
}


def who(datacenter: str) -> str:
    return datacenter or "this machine"


def another_grpc_server(datacenter: str, address: str | None) -> Finding:
    """For an answer of UNIMPLEMENTED."""
    return Fault.NOT_A_DATACENTER.at(datacenter, f"{address} speaks gRPC, and is not a datacenter's port for calls")


def without_consequences(own: list[Finding], seen: list[Finding]) -> list[Finding]:
    """That the other end refuses a certificate is no news if the caller has found what is wrong with it."""
    explained = any(not finding.warning for finding in own)
    return own + [finding for finding in seen if not (explained and finding.reason == Fault.CERTIFICATE_REFUSED.reason)]
