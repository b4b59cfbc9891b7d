"""What a parent can tell of a child that gives no findings. It never dials one."""

from dasdec.doctor.clocks import moment
from dasdec.doctor.faults import Fault, Finding
from dasdec.model.wording import some
from dasdec.node.doctor.target import Target
from dasdec.node.security.enrolment import other_site


def explain_silence(target: Target, child: str, cause: str) -> list[Finding]:
    name = target.name
    if child in target.links.sessions:
        return [Fault.NO_ANSWER.at(name, f"{child} is linked, and gave no findings: {cause}", silent=child)]
    if not target.driver.serving or any(refusal.neighbour == child for refusal in target.handshake.refusals()):
        return []  # the cause is among its own findings
    if refused := _refusal(target, child):
        return [refused]
    if lost_at := target.lost_at.get(child):
        return [Fault.CHILD_LOST.at(name, f"{child} has not been linked since {moment(lost_at)}", child=child)]
    message = f"{child} has not joined since {name} started, at {moment(target.started_at)}"
    return [Fault.CHILD_NEVER_JOINED.at(name, message, child=child)]


def _refusal(target: Target, child: str) -> Finding | None:
    name, site = target.name, other_site(target.config, child)
    if target.tls and target.tls.trust.is_revoked(site):
        return Fault.SITE_REVOKED.at(name, f"{child} is at site {site}, which {name} has revoked")
    if (refusal := target.access.refusals.get(child)) and not refusal.endswith(" has revoked"):
        return Fault.CERTIFICATE_REFUSED.at(
            name, f"a caller that claimed to be {child} was refused: {refusal}", other=name
        )
    return None


def unknown_to(target: Target, child: str, names: list[str]) -> Finding:
    message = f"{target.name} has {some(names)} beneath {child}, whose own topology does not"
    return Fault.DISAGREEMENT.at(target.name, message, child=child, parent=target.name)
