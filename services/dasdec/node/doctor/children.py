"""What a parent can tell of a child that gives no findings. It never dials one."""

from dasdec.diagnosis.clocks import moment
from dasdec.diagnosis.faults import Fault, Finding
from dasdec.model.wording import some
from dasdec.node.doctor import refusals
from dasdec.node.doctor.patient import Patient


def explain_silence(patient: Patient, child: str, cause: str) -> list[Finding]:
    name = patient.name
    if child in patient.links.sessions:
        return [Fault.NO_ANSWER.at(name, f"{child} is linked, and gave no findings: {cause}", silent=child)]
    if not patient.driver.serving or any(refusal.neighbour == child for refusal in patient.border.refusals()):
        return []  # the cause is among its own findings
    if refused := refusals.of_child(patient, child):
        return [refused]
    if lost_at := patient.lost_at.get(child):
        return [Fault.CHILD_LOST.at(name, f"{child} has not been linked since {moment(lost_at)}", child=child)]
    message = f"{child} has not joined since {name} started, at {moment(patient.started_at)}"
    return [Fault.CHILD_NEVER_JOINED.at(name, message, child=child)]


def too_old(patient: Patient, child: str) -> Finding:
    return Fault.TOO_OLD.at(patient.name, f"{child} is linked, and its release cannot examine itself", old=child)


def unknown_to(patient: Patient, child: str, names: list[str]) -> Finding:
    message = f"{patient.name} has {some(names)} beneath {child}, whose own topology does not"
    return Fault.DISAGREEMENT.at(patient.name, message, child=child, parent=patient.name)
