import pytest

from dasdec.model.errors import InputError
from dasdec.model.local_config import Settings
from dasdec.model.names import check_service_id
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology

HEAD = "apiVersion: dasdec.io/v1alpha1\nkind: EdgeTopology\nmetadata: {name: example}\n"
UNEVEN = """spec:
  leafCpu: 10
  datacenters:
    - {name: poa-0, parent: metro, cpu: 40}
    - {name: poa-1, parent: cloud}
    - {name: metro, parent: cloud}
    - {name: cloud, level: 4}
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        path = tmp_path / "topology.yaml"
        path.write_bytes(text.encode(encoding))
        return Topology.load(path)

    return write_and_load


def test_an_uneven_tree_in_any_order(load):
    topology = load(HEAD + UNEVEN)
    assert topology.level == {"cloud": 4, "poa-1": 0, "metro": 1, "poa-0": 0}
    assert topology.capacity == {"cloud": 50, "poa-1": 10, "metro": 20, "poa-0": 40}
    assert topology.reach("poa-0", "rt") == ("poa-0", "metro")
    assert topology.reach("poa-1", "non-rt") == ("poa-1", "cloud")


def test_a_fat_tree_takes_its_fanouts_from_the_root_down():
    topology = Topology.from_spec({"fatTree": {"levels": 3, "fanout": [2, 3]}})
    assert topology.children["cloud"] == ["l1-0", "l1-1"]
    assert topology.children["l1-1"] == ["poa-3", "poa-4", "poa-5"]


def test_the_defaults_of_the_document_are_those_of_the_core():
    assert Topology.from_spec({"fatTree": {"levels": 1}}).settings == Settings()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(load, encoding):
    assert load((HEAD + UNEVEN).replace("\n", "\r\n"), encoding).spec == load(HEAD + UNEVEN).spec


def test_a_datacenter_is_told_no_capacity_but_its_own(load):
    config = NodeConfig("example", "uid", load(HEAD + UNEVEN.replace("40", "987")).local_config("metro"), {})
    assert "987" not in config.to_json()
    assert NodeConfig.from_json(config.to_json()) == config


@pytest.mark.parametrize(
    ("written", "seconds"),
    [("2m15s", 135), ("1h0m0s", 3600), ("1.5h", 5400), (".5s", 0.5), ("250µs", 250e-6), ("1s500ms", 1.5), ("0", 0)],
)
def test_durations_are_those_of_kubernetes(load, written, seconds):
    for quote in ("", '"'):
        assert load(f"{HEAD}{UNEVEN}  protocol: {{lease: {quote}{written}{quote}}}").settings.lease_s == seconds


NAMESPACE = "apiVersion: v1\nkind: Namespace\nmetadata: {name: edge}\n"


def listed(*documents, kind="List"):
    items = "".join("- " + document.replace("\n", "\n  ").rstrip() + "\n" for document in documents)
    return f"apiVersion: v1\nkind: {kind}\nmetadata: {{resourceVersion: ''}}\nitems:\n{items}"


@pytest.mark.parametrize(
    "manifest",
    [
        listed(HEAD + UNEVEN),
        listed(HEAD + UNEVEN, kind="EdgeTopologyList"),
        listed(NAMESPACE, HEAD + UNEVEN),
        f"---\n{NAMESPACE}---\n# nothing\n---\n{HEAD}{UNEVEN}---\n",
        f"{listed(HEAD + UNEVEN)}---\n{NAMESPACE}",
    ],
)
def test_a_topology_is_found_among_other_objects(load, manifest):
    assert load(manifest).spec == load(HEAD + UNEVEN).spec


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        (listed(HEAD + UNEVEN, HEAD.replace("example", "other") + UNEVEN), r"2 EdgeTopologies \(example, other\)"),
        (listed(), "no EdgeTopology in it"),
        (NAMESPACE, "no EdgeTopology, only Namespace"),
        (f"{NAMESPACE}---\n{HEAD.replace('EdgeT', 'Edget')}{UNEVEN}", "kind: should be 'EdgeTopology'"),
    ],
)
def test_a_manifest_must_hold_one_topology(load, manifest, message):
    with pytest.raises(InputError, match=message):
        load(manifest)


def test_a_leading_zero_is_kept_where_nobody_would_misread_it(load):
    template = "{spec: {volumes: [{secret: {defaultMode: 0440}}]}}"
    service_class = f"{{name: c, cpu: [07], cost: [1], workload: {{template: {template}}}}}"
    found = load(f"{HEAD}{UNEVEN}  serviceClasses: [{service_class}]").classes["c"]
    assert found.cpu == (7,)
    assert found.workload["template"]["spec"]["volumes"] == [{"secret": {"defaultMode": 0o440}}]


ALIASES = "\n".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}' if n else '0'] * 10)}]" for n in range(9))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("datacenters: [{name: r}, {name: a, parent: b}, {name: b, parent: a}]", "cycle: [ab] -> [ab] -> [ab]"),
        ("datacenters: [{name: a, parent: a}]", "cycle: a -> a"),
        ("datacenters: [{name: a}, {name: b}]", "one root, but these have no parent: a, b"),
        ("datacenters: [{name: a}, {name: b, parent: c}]", r"datacenters\[1\].parent: 'b' has an unknown parent 'c'"),
        ("datacenters: [{name: a}, {name: a}]", "'a' is listed twice"),
        ("datacenters: [{nam: a}]", r"datacenters\[0\].nam: unknown field; did you mean 'name'"),
        ("datacenters: [{name: a, cpu: -1}]", r"datacenters\[0\].cpu: should be greater than or equal to 0, not -1"),
        ("datacenters: [{name: My DC}]", "'My DC' is not a name"),
        ("datacenters: [{name: a, level: 2}]", "is a PoA and its level must be 0"),
        ("datacenters: [{name: a, level: 0}, {name: b, parent: a}]", "its children need at least 1"),
        ("leafCpu: 3", "exactly one of fatTree and datacenters"),
        ("fatTree: {levels: 3, fanout: [2]}", "3 levels need 2"),
        ("fatTree: {levels: 3, fanout: 0}", "spec.fatTree.fanout: should be greater"),
        ("fatTree: {levels: 30, fanout: 1000}", "the limit is 100,000"),
        ("fatTree: {levels: 1}, leafcpu: 3", "did you mean 'leafCpu'"),
        ("fatTree: {levels: 1}, leafCpu: true", "spec.leafCpu: should be a valid integer"),
        ("fatTree: {levels: 1}, leafCpu: 1, leafCpu: 2", "line 4: .*'leafCpu' is given twice"),
        ("fatTree: {levels: 1}, linkMbps: 1.0e-300", "spec.linkMbps: should be greater than or equal to 0.001"),
        ("fatTree: {levels: 1}, linkDelay: 999999h", "spec.linkDelay: .* 60s at most"),
        ("fatTree: {levels: 1}, protocol: {sfsDelay: 61s}", "spec.protocol.sfsDelay: .* 60s at most"),
        ("fatTree: {levels: 1}, protocol: {pushDownDelay: 1h}", "spec.protocol.pushDownDelay: .* 60s at most"),
        ("fatTree: {levels: 1}, linkDelay: 5 hours", "is not a duration"),
        ("fatTree: {levels: 1}, protocol: {overlap: 45}", "spec.protocol.overlap: .* has no unit.*write 45s"),
        ("fatTree: {levels: 1}, linkDelay: 0.00002", "write 0.00002s"),
        ("fatTree: {levels: 1}, linkDelay: '45'", "write 45s"),
        ("fatTree: {levels: 1}, linkDelay: -1s", "is not a duration"),
        ("datacenters: [{name: a, cpu: 0250}]", r"datacenters\[0\].cpu: 0250 has a leading zero.* write 250 or 168"),
        ("fatTree: {levels: 1}, migrationCost: 0600", "0600 has a leading zero"),
        ("fatTree: {levels: 1}, leafCpu: 090", "no leading zero"),
        ("fatTree: {levels: 1}, leafCpu: 1:30", "base 60"),
        ("fatTree: {levels: 1}, migrationCost: 1e3", "no exponent"),
        ("datacenters: [{name: no}]", "reads this as False.*quotes"),
        ("fatTree: &a [*a]", "inside what it names"),
        ("fatTree: {levels: 1}, migrationCost: .nan", "spec.migrationCost"),
        (
            "fatTree: {levels: 1}, serviceClasses: [{name: c, cpu: [1, 1], cost: [1]}]",
            "cpu has 2 entries and cost has 1",
        ),
        ("fatTree: [", "line 4: this is not valid YAML"),
        pytest.param("fatTree: " + "[" * 10**5, "nesting", id="deep"),
        pytest.param(f"}}\n{ALIASES}\nz: {{", "past the limit", id="aliases"),
    ],
)
def test_a_bad_topology_gets_one_line_that_names_the_cause(load, spec, message):
    with pytest.raises(InputError, match=message) as caught:
        load(f"{HEAD}spec: {{{spec}}}\n")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("service", ["", "é" * 129, "a\nb", "\x1b[2J", "\ud800"])
def test_a_service_id_must_be_short_printable_text(service):
    check_service_id("é" * 128)
    with pytest.raises(InputError):
        check_service_id(service)


@pytest.mark.parametrize("other", [{"command": ["chat"]}, {"command": ["notes"], "env": {"MODE": "chat"}}])
def test_behind_a_gateway_classes_that_run_different_workloads_must_name_their_applications(other):
    notes = {"name": "notes", "cpu": [1], "cost": [1], "workload": {"command": ["notes"]}}
    chat = notes | {"name": "chat", "workload": other}

    def with_classes(*classes, **spec):
        return Topology.from_spec({"datacenters": [{"name": "poa"}], "serviceClasses": list(classes), **spec})

    gateway = {"auth": "none"}
    with pytest.raises(InputError, match="so chat needs `application`"):
        with_classes(notes | {"application": "notes"}, chat, gateway=gateway)
    with_classes(notes, chat)
    with_classes(notes, notes | {"name": "gold"}, gateway=gateway)
    with_classes(notes | {"application": "notes"}, chat | {"application": "chat"}, gateway=gateway)
