"""The switches between the published protocol and ours."""

from typing import NamedTuple

from dasdec.model.site import ProtocolName


class Variant(NamedTuple):
    feasibility_mode: bool  # no push-ups for a while after a push-down
    skip_delay_when_full: bool  # a full datacenter has nothing to choose between, so it gathers nothing
    patient_search: bool  # a busy datacenter queues a push-down, lists few entries, and reports what may yet change
    lift: bool  # make room upward too
    trade: bool  # move services by price


VARIANTS: dict[ProtocolName, Variant] = {
    "dasdec-paper": Variant(
        feasibility_mode=True, skip_delay_when_full=False, patient_search=False, lift=False, trade=False
    ),
    "dasdec": Variant(feasibility_mode=False, skip_delay_when_full=True, patient_search=True, lift=True, trade=True),
}
