"""What a parent can tell of a child that gives no findings. It never dials one."""

from dasdec.diagnosis.clocks import moment
from dasdec.diagnosis.faults import Fault, Finding
from dasdec.model.wording import some
from dasdec.node.doctor import refusals
from dasdec.node.doctor.target import Target


def explain_silence(target: Target, child: str, cause: str) -> list[Finding]:
    name = target.name
    if child in target.links.sessions:
        return [Fault.NO_ANSWER.at(name, f"{child} is linked, and gave no findings: {cause}", silent=child)]
    if not target.driver.serving or any(refusal.neighbour == child for refusal in target.handshake.refusals()):
        return []  # the cause is among its own findings
    if refused := refusals.of_child(target, child):
        return [refused]
    if lost_at := target.lost_at.get(child):
        return [Fault.CHILD_LOST.at(name, f"{child} has not been linked since {moment(lost_at)}", child=child)]
    message = f"{child} has not joined since {name} started, at {moment(target.started_at)}"
    return [Fault.CHILD_NEVER_JOINED.at(name, message, child=child)]


def unknown_to(target: Target, child: str, names: list[str]) -> Finding:
    message = f"{target.name} has {some(names)} beneath {child}, whose own topology does not"
    return Fault.DISAGREEMENT.at(target.name, message, child=child, parent=target.name)
