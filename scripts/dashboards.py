"""Writes the chart's Grafana dashboards: python scripts/dashboards.py FOLDER"""

import sys
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as common_models
from grafana_foundation_sdk.models import dashboard as models

# A variable, since a provisioned dashboard ignores `__inputs`.
SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
TREE = 'namespace="$namespace", topology="$topology"'
ONE = f'{TREE}, datacenter="$datacenter"'

RED_IF_ANY = {0: "green", 1: "red"}
ORANGE_IF_SO = {1: "orange"}


def series(name, *matchers):
    return f"dasdec_{name}{{{', '.join(matchers)}}}"


def total(expression, by=""):
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def rate(name, *matchers, by=""):
    return total(f"rate({series(name, *matchers)}[$__rate_interval])", by)


def percentiles(name, scope):
    buckets = rate(f"{name}_bucket", scope, by="le")
    return {f"p{percent}": f"histogram_quantile({percent / 100}, {buckets})" for percent in (50, 99)}


def expected(scope):
    """The datacenters that should exist: those that the operator names, and any other that has a pod."""
    return f'group by (datacenter) ({series("datacenter_expected", scope)} or up{{job="dasdec", {scope}}})'


def with_queries(panel, title, description, unit, queries, *, instant=False):
    panel.title(title).description(description).unit(unit).datasource(SOURCE)
    for index, (legend, expression) in enumerate(queries.items()):
        query = prometheus.Dataquery().datasource(SOURCE).expr(expression).legend_format(legend)
        panel.with_target((query.instant() if instant else query).ref_id(chr(ord("A") + index)))
    return panel


def graph(title, description, unit, queries, *, span=8, stacked=False):
    """`queries` maps each legend to its expression."""
    panel = with_queries(timeseries.Panel(), title, description, unit, queries).span(span).height(8)
    panel.legend(common.VizLegendOptions().show_legend(True).placement(common_models.LegendPlacement.BOTTOM))
    panel.tooltip(common.VizTooltipOptions().mode(common_models.TooltipDisplayMode.MULTI))
    if stacked:
        panel.stacking(common.StackingConfig().mode(common_models.StackingMode.NORMAL)).fill_opacity(30)
    return panel.axis_soft_min(0)


def figure(title, description, expression, *, unit="short", colours=None):
    """The value now: over a range, a dead datacenter would go on showing its last.

    `colours` maps the least value of each colour to its name. Grafana paints "No data" in the base colour, so that is
    neutral, and green is only for a value that is known to be good.
    """
    steps = [models.Threshold(color="text")]
    steps += [models.Threshold(value=least, color=colour) for least, colour in (colours or {}).items()]
    panel = with_queries(stat.Panel(), title, description, unit, {title: expression}, instant=True).span(4).height(4)
    panel.reduce_options(common.ReduceDataOptions().calcs(["last"]))
    return panel.thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))


def board(title, uid, variables, rows):
    built = dashboard.Dashboard(title).uid(uid).tags(["dasdec"]).refresh("5s").time("now-15m", "now")
    built.tooltip(models.DashboardCursorSync.CROSSHAIR)
    link = dashboard.DashboardLink("DASDEC").type(models.DashboardLinkType.DASHBOARDS).tags(["dasdec"])
    built.link(link.include_vars(True).keep_time(True))
    built.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    for index, name in enumerate(variables):
        chosen = [f'{outer}="${outer}"' for outer in variables[:index]]
        variable = dashboard.QueryVariable(name).label(name.capitalize()).datasource(SOURCE)
        # A datacenter that is down must still be there to choose.
        matchers = ", ".join(['__name__=~"dasdec_capacity_cpu|dasdec_datacenter_expected"', *chosen])
        variable.query(f"label_values({{{matchers}}}, {name})")
        variable.refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED).sort(models.VariableSort.NATURAL_ASC)
        built.with_variable(variable)
    for heading, panels in rows.items():
        built.with_row(dashboard.Row(heading))
        for panel in panels:
            built.with_panel(panel)
    result = built.build()
    for number, panel in enumerate(result.panels, 1):
        panel.id_val = number
    return result


def in_use(scope):
    return f"1 - {total(series('available_cpu', scope))} / {total(series('capacity_cpu', scope))}"


def resources_in_use(scope, by):
    return f"1 - {total(series('available_resource', scope), by)} / {total(series('capacity_resource', scope), by)}"


def overload(scope):
    # A tree that is well sheds and queues nothing, which must read as zero and not as a lack of data.
    zero = f"0 * sum({series('queueing_seconds_count', scope)})"
    shed = f"{rate('calls_shed_total', scope, by='call, datacenter')} > 0 or on() {zero}"
    delays = {name: f"{query} >= 0 or {zero}" for name, query in percentiles("queueing_seconds", scope).items()}
    return [
        graph(
            "Calls shed",
            "Refused with a time to call again, by the datacenter that was called.",
            "reqps",
            {"{{call}} at {{datacenter}}": shed},
            stacked=True,
        ),
        graph("Queueing delay", "Of the calls that had to wait.", "s", delays),
        graph(
            "Calls abandoned",
            "Their callers cancelled, or ran out of time.",
            "reqps",
            {"{{outcome}}": rate("calls_abandoned_total", scope, by="outcome")},
            stacked=True,
        ),
    ]


def folders(scope):
    return [
        graph(
            "Folder pauses",
            "How long requests are held while a folder changes hands. This row is empty if no class has state.",
            "s",
            percentiles("pause_seconds", scope),
            span=6,
        ),
        graph(
            "Folder starts by data",
            "What instances found in their folders. A restored one may lack its last writes.",
            "ops",
            {"{{data}}": rate("folder_starts_total", scope, by="data")},
            span=6,
            stacked=True,
        ),
        graph(
            "Folder checkpoint age",
            "The oldest at each host. Losing that host would lose the writes since.",
            "s",
            {"{{datacenter}}": f"max by (datacenter) ({series('checkpoint_age_seconds', scope)})"},
            span=6,
        ),
        graph(
            "Folder checkpoint failures",
            "By host. The doctor says why they fail.",
            "ops",
            {"{{datacenter}}": rate("checkpoint_failures_total", scope, by="datacenter")},
            span=6,
            stacked=True,
        ),
    ]


def overview():
    sent = 'direction="sent"'
    requests = rate("requests_total", TREE)
    rejected = 'outcome="rejected"'
    up = f'max by (datacenter) (up{{job="dasdec", {TREE}}})'
    at_a_glance = [
        figure(
            "Datacenters down",
            "Those that should exist, and do not answer Prometheus.",
            f"sum(1 - ({up} or 0 * {expected(TREE)}))",
            colours=RED_IF_ANY,
        ),
        figure(
            "Links down", "Counted at each end that is up.", f"sum(1 - {series('link_up', TREE)})", colours=RED_IF_ANY
        ),
        figure("Users", "Attached to any PoA, placed or not.", total(series("users", TREE))),
        figure("CPU in use", "Placed or reserved, over the whole tree.", in_use(TREE), unit="percentunit"),
        figure(
            "Rejected",
            "The share of requests that found no room.",
            f"{rate('requests_total', TREE, rejected)} / {requests}",
            unit="percentunit",
            colours={0: "green", 0.01: "red"},
        ),
        figure(
            "Stuck", "Services that a drain cannot move.", total(series("stuck_services", TREE)), colours=RED_IF_ANY
        ),
    ]
    capacity = [
        graph(
            "Available CPU by level",
            "Level 0 is the PoAs. The cheap upper levels fill first.",
            "short",
            {"level {{level}}": total(series("available_cpu", TREE), "level")},
        ),
        graph(
            "Available CPU by datacenter",
            "Below zero while a datacenter holds more than a lowered capacity.",
            "short",
            {"{{datacenter}}": total(series("available_cpu", TREE), "datacenter")},
        ),
        graph(
            "Other resources in use by level",
            "Memory, GPUs and the like. Empty if the topology declares none.",
            "percentunit",
            {"{{resource}} at level {{level}}": resources_in_use(TREE, "resource, level")},
        ),
        graph(
            "Services by level",
            "Where the placed services are.",
            "short",
            {"level {{level}}": total(series("services", TREE, 'state="placed"'), "level")},
            stacked=True,
        ),
    ]
    decisions = [
        graph(
            "Requests by outcome",
            "Kept is a handover whose host stayed. Failed is a move of an unknown or superseded user.",
            "reqps",
            {"{{outcome}}": rate("requests_total", TREE, by="outcome")},
            span=12,
            stacked=True,
        ),
        graph("Decision time", "From a call to its answer.", "s", percentiles("decision_seconds", TREE), span=12),
        graph(
            "Rejections by PoA",
            "Where users find no room.",
            "reqps",
            {"{{datacenter}}": rate("requests_total", TREE, rejected, 'level="0"', by="datacenter")},
            span=12,
            stacked=True,
        ),
        graph(
            "Waiters by class",
            "Requests that found no room, and chose to wait for it.",
            "short",
            {"{{class}}": total(series("waiters", TREE), "class")},
            span=12,
            stacked=True,
        ),
        graph(
            "Migrations by cause",
            "Critical ones follow a user. The others make room, save cost or empty a datacenter.",
            "ops",
            {"{{cause}}": rate("migrations_total", TREE, by="cause")},
            span=12,
            stacked=True,
        ),
        graph(
            "F-mode by level",
            "How many datacenters are seeking feasibility, and not low cost.",
            "short",
            {"level {{level}}": total(series("feasibility_mode", TREE), "level")},
            span=12,
            stacked=True,
        ),
    ]
    control_plane = [
        graph(
            "Control-plane bytes by RPC",
            "Between neighbours, counted once, where they are sent.",
            "Bps",
            {"{{rpc}}": rate("control_plane_bytes_total", TREE, sent, by="rpc")},
            stacked=True,
        ),
        graph(
            "Control-plane bytes per request",
            "All that is sent, over every place and move.",
            "decbytes",
            {"bytes": f"{rate('control_plane_bytes_total', TREE, sent)} / ({requests} > 0)"},
        ),
        graph(
            "Push-downs by level",
            "Searches for room, by the level that started them.",
            "ops",
            {"level {{level}}": rate("push_downs_total", TREE, 'role="started"', by="level")},
            stacked=True,
        ),
    ]
    rows = {
        "At a glance": at_a_glance,
        "Capacity": capacity,
        "Decisions": decisions,
        "Folders": folders(TREE),
        "Overload": overload(TREE),
        "Control plane": control_plane,
    }
    return board("DASDEC overview", "dasdec-overview", ["namespace", "topology"], rows)


def datacenter():
    def gauge(name):
        return total(series(name, ONE))

    at_a_glance = [
        figure("CPU in use", "Placed or reserved.", in_use(ONE), unit="percentunit"),
        figure("Users", "Attached here. Only a PoA has any.", gauge("users")),
        figure(
            "Serving",
            "No while it is down, or its store cannot be written.",
            f"{gauge('serving')} or vector(0)",
            unit="bool_yes_no",
            colours={0: "red", 1: "green"},
        ),
        figure(
            "F-mode",
            "Whether it is seeking feasibility.",
            gauge("feasibility_mode"),
            unit="bool_yes_no",
            colours=ORANGE_IF_SO,
        ),
        figure(
            "Draining", "By the topology or by a call.", gauge("draining"), unit="bool_yes_no", colours=ORANGE_IF_SO
        ),
        figure("Stuck", "Services that must leave, and cannot.", gauge("stuck_services"), colours=RED_IF_ANY),
    ]
    placement = [
        graph(
            "CPU",
            "In the topology's units.",
            "short",
            {"capacity": gauge("capacity_cpu"), "available": gauge("available_cpu")},
        ),
        graph(
            "Other resources in use",
            "Memory, GPUs and the like. Empty if it declares none.",
            "percentunit",
            {"{{resource}}": resources_in_use(ONE, "resource")},
        ),
        graph(
            "Services",
            "A reservation lasts only until a decision comes.",
            "short",
            {"{{class}} {{state}}": total(series("services", ONE), "class, state")},
            stacked=True,
        ),
        graph(
            "Push-downs",
            "Searches for room that it started, or joined for an ancestor.",
            "ops",
            {"{{role}}": rate("push_downs_total", ONE, by="role")},
        ),
    ]
    users = [
        graph(
            "Requests by outcome",
            "Of its own users.",
            "reqps",
            {"{{outcome}}": rate("requests_total", ONE, by="outcome")},
            stacked=True,
        ),
        graph("Decision time", "From a call to its answer.", "s", percentiles("decision_seconds", ONE)),
        graph(
            "Migrations by cause",
            "Of its own users' services.",
            "ops",
            {"{{cause}}": rate("migrations_total", ONE, by="cause")},
            stacked=True,
        ),
    ]
    links = [
        graph(
            "Control-plane bytes",
            "To and from its neighbours.",
            "Bps",
            {"{{rpc}} {{direction}}": rate("control_plane_bytes_total", ONE, by="rpc, direction")},
        ),
        graph("Links up", "1 is up.", "short", {"{{neighbour}}": total(series("link_up", ONE), "neighbour")}),
        graph(
            "Link trouble",
            "Links lost, and messages refused as invalid.",
            "ops",
            {
                "lost {{neighbour}}": rate("link_failures_total", ONE, by="neighbour"),
                "invalid messages": rate("invalid_messages_total", ONE),
            },
        ),
    ]
    process = [
        graph("Store commit time", "Each answer waits for one.", "s", percentiles("store_commit_seconds", ONE)),
        graph("Memory", "Resident.", "bytes", {"resident": f"sum(process_resident_memory_bytes{{{ONE}}})"}),
        graph(
            "Processor",
            "Of one core, which is all that it can use.",
            "percentunit",
            {"used": f"sum(rate(process_cpu_seconds_total{{{ONE}}}[$__rate_interval]))"},
        ),
    ]
    rows = {"At a glance": at_a_glance, "Hosting": placement, "As a PoA": users, "Links": links, "Process": process}
    return board("DASDEC datacenter", "dasdec-datacenter", ["namespace", "topology", "datacenter"], rows)


def gateways():
    handover, arrival = (f'{TREE}, kind="{kind}"' for kind in ("handover", "arrival"))
    hits, misses = (rate("instance_starts_total", TREE, f'start="{start}"') for start in ("warm", "cold"))
    devices = [
        graph(
            "Gap at a handover",
            "How long a user's first request at a new PoA is held.",
            "s",
            percentiles("gateway_gap_seconds", handover),
        ),
        graph(
            "Gap at an arrival",
            "The same for a user who has no instance yet.",
            "s",
            percentiles("gateway_gap_seconds", arrival),
        ),
        graph(
            "Errors by reason",
            "Requests that a gateway refused, or that their instance did not answer.",
            "reqps",
            {"{{reason}}": rate("gateway_errors_total", TREE, by="reason")},
            stacked=True,
        ),
        graph(
            "Requests by PoA",
            "All that reach each HAProxy.",
            "reqps",
            {"{{datacenter}}": rate("gateway_requests_total", TREE, by="datacenter")},
            stacked=True,
        ),
        graph(
            "Routes by PoA",
            "Credentials that HAProxy routes without asking.",
            "short",
            {"{{datacenter}}": total(series("gateway_routes", TREE), "datacenter")},
            stacked=True,
        ),
        graph("Gateways up", "1 is up.", "short", {"{{datacenter}}": total(series("gateway_up", TREE), "datacenter")}),
    ]
    warm = [
        graph(
            "Warm hits and misses",
            "A miss is a cold start: the pool was empty, or the class has none.",
            "ops",
            {"hits": hits, "misses": misses},
            span=12,
            stacked=True,
        ),
        graph(
            "Warm instances ready",
            "A host that often has none needs a larger pool.",
            "short",
            {"{{datacenter}} {{class}}": total(series("warm_instances", TREE), "datacenter, class")},
            span=12,
        ),
    ]
    rows = {"Devices": devices, "Warm instances": warm}
    return board("DASDEC gateways", "dasdec-gateways", ["namespace", "topology"], rows)


if __name__ == "__main__":
    for build in (overview, datacenter, gateways):
        Path(sys.argv[1], f"{build.__name__}.json").write_text(JSONEncoder(indent=1).encode(build()) + "\n")
