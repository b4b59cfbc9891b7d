"""Puts the parts of one datacenter together."""

from dasdec.protocol.attachment.arrivals import Arrivals
from dasdec.protocol.attachment.departures import Departures
from dasdec.protocol.attachment.handler import RequestHandler
from dasdec.protocol.attachment.health import HostHealth
from dasdec.protocol.attachment.leases import Leases
from dasdec.protocol.attachment.lifecycle import Lifecycle
from dasdec.protocol.attachment.seeking import HostFinder
from dasdec.protocol.attachment.serving import Serving
from dasdec.protocol.attachment.transitions import Records
from dasdec.protocol.attachment.withdrawals import Withdrawals
from dasdec.protocol.context import Context
from dasdec.protocol.custody.parts import Custody
from dasdec.protocol.directory.batcher import Batcher
from dasdec.protocol.directory.claims import Claims
from dasdec.protocol.directory.clocks import Clocks
from dasdec.protocol.directory.handover import Handovers
from dasdec.protocol.directory.lingering import LingeringRouter
from dasdec.protocol.directory.table import Directory
from dasdec.protocol.directory.updates import DirectoryUpdates
from dasdec.protocol.placing.cooldown import Cooldown
from dasdec.protocol.placing.eviction import Eviction
from dasdec.protocol.placing.fullness import Fullness
from dasdec.protocol.placing.gathering import Gathering
from dasdec.protocol.placing.hosting import Hosting
from dasdec.protocol.placing.intake import Intakes
from dasdec.protocol.placing.lifts import Lifts, SearchTimer
from dasdec.protocol.placing.push_down import Searcher
from dasdec.protocol.placing.push_up import PushUps
from dasdec.protocol.placing.room import Room
from dasdec.protocol.placing.seek import Seeker
from dasdec.protocol.placing.waiting import WaitQueue
from dasdec.protocol.recovery.reconcile import Reconciler
from dasdec.protocol.recovery.reconfigure import Reconfigurer
from dasdec.protocol.recovery.restore import Restorer
from dasdec.protocol.requests.admission_control import AdmissionControl
from dasdec.protocol.requests.backpressure import Backpressure
from dasdec.protocol.requests.forwarding import Forwarding
from dasdec.protocol.requests.pending import PendingCalls
from dasdec.protocol.running.recovery_actions import RecoveryActions
from dasdec.protocol.running.workloads import Workloads
from dasdec.protocol.state.aside import Aside
from dasdec.protocol.state.hints import Hints
from dasdec.protocol.state.history import History
from dasdec.protocol.state.ledger import Ledger
from dasdec.protocol.state.waiters import Waiters
from dasdec.protocol.trading.prices import PriceBook
from dasdec.protocol.trading.trade import Trader


class Parts:
    def __init__(self, context: Context) -> None:
        """Each part is given only those that are made before it."""
        self.context = context
        self.counts = context.counts

        self.ledger = ledger = Ledger(context)
        self.hints = hints = Hints(context)
        self.directory = directory = Directory(context.local.children)
        self.history = history = History(context)
        self.waiters = waiters = Waiters(context)
        self.aside = aside = Aside(context)

        search_timer, cooldown = SearchTimer(context), Cooldown(context)
        self.gathering = gathering = Gathering(context, ledger)
        self.lifts = lifts = Lifts(context, search_timer)
        self.hosting = hosting = Hosting(context, ledger, hints, lifts, cooldown)
        self.intakes = Intakes(context, ledger)
        self.push_ups = push_ups = PushUps(context, ledger, hosting, self.intakes)
        self.fullness = fullness = Fullness(context, ledger)
        self.searcher = Searcher(context, ledger, gathering, hosting, lifts, push_ups, fullness, cooldown)
        self.room = room = Room(context, ledger, hosting, lifts, search_timer, self.searcher)
        self.seeker = Seeker(context, ledger, gathering, hosting, push_ups, room, fullness)
        self.waiting = waiting = WaitQueue(context, ledger, waiters, hosting, room)
        self.eviction = Eviction(context, ledger, gathering)

        self.prices = PriceBook(context, ledger, hints)
        self.trader = Trader(context, ledger, hints, self.prices, hosting, room)

        self.workloads = workloads = Workloads(context, ledger)
        self.recovery_actions = recovery_actions = RecoveryActions(context, ledger, hosting, self.eviction, workloads)

        self.custody = custody = Custody(context, workloads)

        self.records = records = Records(context, waiting)
        batcher = Batcher(context, gathering)
        self.clocks = Clocks(context)
        self.updates = updates = DirectoryUpdates(context, directory, batcher, records.services)
        self.handovers = handovers = Handovers(context, ledger, hints, directory, batcher, updates, workloads)
        self.claims = Claims(context, ledger, hints, directory, gathering, batcher, updates, self.clocks)
        self.lingering = LingeringRouter(context, directory, updates, workloads)

        self.pending = pending = PendingCalls(context)
        self.backpressure = Backpressure(context)
        self.admission_control = AdmissionControl(context, pending, self.backpressure)

        health = HostHealth(context, records, recovery_actions)
        self.serving = serving = Serving(context, records, custody.routing, workloads, health)
        self.leases = leases = Leases(context, records, pending, updates)
        self.finder = finder = HostFinder(
            context, ledger, records, aside, gathering, hosting, waiting, serving, pending
        )
        self.lifecycle = lifecycle = Lifecycle(context, records, serving, pending, updates, leases, finder)
        self.arrivals = arrivals = Arrivals(context, records, pending, self.claims, handovers, finder, lifecycle)
        self.departures = Departures(context, records, handovers, lifecycle, arrivals)
        self.withdrawals = Withdrawals(context, records, pending, lifecycle)
        self.handler = RequestHandler(context, records, pending, leases, lifecycle, arrivals)
        self.forwarding = Forwarding(context, directory, history, pending, updates, self.handler.serve)

        self.reconciler = reconciler = Reconciler(context, ledger, hints, hosting, lifts, push_ups, leases, finder)
        self.restorer = restorer = Restorer(
            context, ledger, aside, workloads, custody, records, leases, finder, lifecycle
        )
        self.reconfigurer = Reconfigurer(
            context, ledger, hints, waiters, aside, waiting, directory, updates, records, reconciler, restorer
        )
