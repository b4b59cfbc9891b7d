"""What a datacenter can tell with no call to anyone."""

from collections.abc import Iterator
from datetime import UTC, datetime

from dasdec.doctor.clocks import moment
from dasdec.doctor.faults import Fault, Finding
from dasdec.model.names import ANY_DATACENTER
from dasdec.model.wording import counted
from dasdec.node.doctor import refusals
from dasdec.node.doctor.target import Target
from dasdec.node.identity import datacenter_identity
from dasdec.node.security.tls import TlsDirectory


def check(target: Target) -> list[Finding]:
    found = [*_check_certificates(target, target.tls)] if target.tls else []
    if not target.driver.serving:
        found.append(Fault.NOT_SERVING.at(target.name, str(target.driver.unavailable()).partition(";")[0]))
    for loss in target.links.witness.losses():
        found.append(Fault.STORE_LOST.at(target.name, f"{target.name} has lost stored state: {loss}"))
    return [*found, *_check_config(target)]


def _check_config(target: Target) -> Iterator[Finding]:
    name, status, aside = target.name, target.survey.config_status, target.driver.core.aside
    if status.refusal:
        # What is said of a file that does not parse may quote it, and a finding may travel to another site.
        may_quote = status.refused_digest or not target.config.sites
        cause = status.refusal if may_quote else "it cannot use the file, and its log says why"
        yield Fault.CONFIG_REFUSED.at(name, f"{name} has refused its new configuration: {cause}")
    for refusal in target.handshake.refusals():
        if refusal.neighbour != target.config.local.parent:  # that one is found by trying the link
            yield refusals.standing(name, refusal)
    if count := aside.user_count:
        users = counted(count, "stored user")
        message = f"{name} keeps {users} aside, since its topology lacks {', '.join(aside.missing)}"
        yield Fault.USERS_KEPT_ASIDE.at(name, message)


def _check_certificates(target: Target, tls: TlsDirectory) -> Iterator[Finding]:
    """Those in use, which the files may no longer be."""
    from dasdec.doctor import certificates  # a datacenter with TLS off is spared their memory
    from dasdec.node.security.expiry import lifetimes

    name, now = target.name, datetime.now(UTC)
    for complaint in tls.complaints.values():
        yield Fault.CERTIFICATE_FILES_UNUSABLE.at(name, f"{name} runs on what it read earlier: {complaint}")
    own = f"the certificate of {name}"
    if certificate := certificates.first_in(tls.trust.credentials.certificate):
        identity = datacenter_identity(target.config.topology, name)
        roles = ("server", "client") if target.config.local.parent else ("server",)
        misnamed = certificates.check_names(name, own, certificate, identity, ANY_DATACENTER)
        yield from misnamed or certificates.check_usage(name, own, certificate, *roles)
    for life in lifetimes(*tls.trust):
        authority = f"the authority of site {life.site}, as {name} has it," if life.site else f"the authority of {name}"
        what = own if life.certificate == "datacenter" else authority
        if out_of_date := certificates.check_dates(name, what, life.start, life.end):
            yield from out_of_date
        elif life.is_near_end(now):
            yield Fault.CERTIFICATE_EXPIRING.at(name, f"{what} expires at {moment(life.end)}")
