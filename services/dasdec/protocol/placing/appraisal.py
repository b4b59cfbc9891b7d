"""Values offers on their way up, so that the push-up gives the high slots to those that save most.

Left to itself, this datacenter would take the offers that save most here. An ancestor gains little by taking one of
those, and much by taking one of the rest. For one class and one batch, that order is the cheapest placement there is.
"""

from dasdec.model.amounts import CPU
from dasdec.protocol.context import Context
from dasdec.protocol.messages import Offer, Request
from dasdec.protocol.state.ledger import Ledger


def saving_for_size(context: Context, ledger: Ledger, request: Request, fallback_level: int) -> float:
    """What hosting the service here saves per second, against its fallback, for the room that it takes."""
    cost, level = context.classes[request.service_class].cost, context.level
    return (cost[min(fallback_level, level)] - cost[level]) / ledger.size[request.service_class]


def appraise(offers: list[Offer], context: Context, ledger: Ledger) -> list[Offer]:
    """The same offers, each with the fallback that it has once this datacenter is counted in."""
    level, classes = context.level, context.classes
    if level == 0 or ledger.draining:
        return offers

    def height(offer: Offer) -> int:
        return len(classes[offer.request.service_class].cpu)

    def fits_instead(offer: Offer, of: Offer) -> bool:
        resources = classes[offer.request.service_class].resources
        return not resources or (room + ledger.needs[of.request.service_class]).covers(resources)

    if len(offers) > 1:
        offers.sort(
            key=lambda o: (
                context.can_rise(o.request),
                -saving_for_size(context, ledger, o.request, o.fallback_level),
                height(o),
            )
        )
    room = ledger.available
    settled, here, left_below = [], [], []
    for offer in offers:
        if offer.holder != context.name:
            need = ledger.needs[offer.request.service_class]
            if need[CPU] > room[CPU] or not room.covers(need):
                left_below.append(offer)
                continue
            room -= need
        if context.can_rise(offer.request):
            here.append(Offer(offer.request, offer.generation, offer.holder, level))
        else:
            settled.append(offer)
    # If a looser service goes higher, one that is left below takes its slot here. So it is worth as much as that one.
    here.sort(key=height)
    for offer in left_below:
        if here and height(here[-1]) > height(offer) and fits_instead(offer, here[-1]):
            settled.append(here.pop()._replace(fallback_level=offer.fallback_level))
    return settled + here + left_below
