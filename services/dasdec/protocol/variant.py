"""The switches between the published protocol and ours."""

from typing import NamedTuple

from dasdec.model.local_config import ProtocolName


class Variant(NamedTuple):
    feasibility_mode: bool = False  # no push-ups for a while after a push-down
    skip_delay_when_full: bool = False  # a full datacenter has nothing to choose between, so it gathers nothing
    patient_search: bool = False  # a busy datacenter queues a push-down, lists few entries, and says if room may come
    lift: bool = False  # make room upward too
    trade: bool = False  # move services by price
    search_with_claim: bool = False  # a moving user's search does not wait for its handover
    spare_offers: bool = False  # a service is not offered to ancestors that are known to be full
    remember_full: bool = False  # a subtree that is known to be full is not searched


VARIANTS: dict[ProtocolName, Variant] = {
    "dasdec-paper": Variant(feasibility_mode=True),
    "dasdec": Variant(
        skip_delay_when_full=True,
        patient_search=True,
        lift=True,
        trade=True,
        search_with_claim=True,
        spare_offers=True,
        remember_full=True,
    ),
}
