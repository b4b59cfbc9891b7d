"""`dasdec trust`, as the owners of two sites use it."""

import json
import shlex
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import time_machine
from tests.live.rig import dasdec, up, write_topology
from typer.testing import CliRunner

from dasdec.cli.trust import app
from dasdec.model.errors import InputError
from dasdec.node.certificates import issue_all
from dasdec.node.security.enrolment import read_sites
from dasdec.node.security.folder import SiteFolder

SPEC = {
    "datacenters": [
        {"name": "cloud", "site": "core"},
        {"name": "metro", "parent": "cloud", "site": "north"},
        {"name": "poa", "parent": "metro"},
    ]
}


def trust(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).output


def issue(site, more=""):
    return trust(f"issue --topology city.yaml --site {site} --dir {site} {more}")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def two_sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_topology(tmp_path / "city.yaml", SPEC)
    return issue("core"), issue("north")


def test_a_site_issues_for_its_own_datacenters_and_is_told_what_to_do_next(two_sites):
    assert "dasdec trust enrol north FILE --dir core" in two_sites[0]
    assert sorted(path.name for path in Path("north/datacenters").iterdir()) == ["metro", "poa"]
    assert b"PRIVATE" not in Path("north/site.crt").read_bytes()
    assert {path.stat().st_mode & 0o777 for path in Path().rglob("*.key")} == {0o600}


def test_issuing_again_changes_nothing_until_a_certificate_is_due():
    before = contents()
    assert "no certificate is due" in issue("north")
    assert contents() == before
    with time_machine.travel(datetime.now(UTC) + timedelta(days=250)):
        assert "issued north/datacenters/poa" in issue("north")
    changed = {path.name for path, content in contents().items() if content != before[path]}
    assert changed == {"tls.crt", "tls.key", "tls.crt.sha256", "tls.key.sha256"}


def test_both_owners_see_one_fingerprint_and_every_datacenter_gets_the_enrolment():
    printed = trust("enrol core core/site.crt --dir north --admin")
    assert json.loads(trust("list --dir core --json"))["authorities"][0]["fingerprints"][0] in printed
    trust("enrol core core/site.crt --dir north")
    assert read_sites(Path("north/datacenters/poa"))["core"].admin

    assert trust("revoke core --dir north") == "site core: revoked\n"
    write_topology(Path("city.yaml"), {"datacenters": [*SPEC["datacenters"], {"name": "new", "parent": "metro"}]})
    issue("north")
    assert read_sites(Path("north/datacenters/new"))["core"].revoked
    trust("enrol core core/site.crt --dir north")
    assert read_sites(Path("north/datacenters/new"))["core"][1:] == (False, False)


def test_an_authority_is_changed_early_in_three_steps():
    trust("enrol core core/site.crt --dir north")
    assert "enrol north/site.crt again" in issue("north", "--authority new")
    assert "issued north/datacenters/poa" in issue("north", "--authority switch")
    assert Path("north/datacenters/poa/ca.crt").read_text().count("BEGIN") == 2
    assert "no certificate is due" in issue("north", "--authority retire")
    assert Path("north/datacenters/poa/ca.crt").read_text().count("BEGIN") == 1


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("enrol core north/site.crt --dir north", "this site's own authority"),
        ("enrol core core/authority/ca.key --dir north", "holds a private key"),
        ("enrol core core/admin/tls.crt --dir north", "which signs nothing"),
        ("enrol core city.yaml --dir north", "holds no PEM certificate"),
        ("enrol core nowhere.crt --dir north", "cannot read"),
        ("enrol core/site.crt core/site.crt --dir north", "is not a site's name"),
        ("enrol core core/site.crt", "holds no authority"),
        ("revoke cor --dir north", "is not enrolled"),
        ("issue --topology city.yaml", "which site this is: core, north"),
        ("issue --topology city.yaml --site north --dir north --authority retire", "one authority only"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(line, complaint):
    before = contents()
    with pytest.raises(InputError, match=complaint):
        trust(line)
    assert contents() == before


def test_a_datacenter_does_not_pass_over_a_revocation_in_its_document():
    write_topology(Path("city.yaml"), SPEC | {"trust": {"north": {"revoked": True}}})
    assert "use `dasdec trust`" in dasdec("node", "--topology", "city.yaml", "--name", "cloud", status=2).stderr


def test_an_expired_authority_is_not_enrolled():
    with time_machine.travel(datetime.now(UTC) + timedelta(days=4000)), pytest.raises(InputError, match="expired on"):
        trust("enrol core core/site.crt --dir north")


def test_an_authority_that_borrows_anothers_name_is_not_enrolled(monkeypatch):
    monkeypatch.setattr("cryptography.x509.random_serial_number", lambda: 1)
    for site in ("south", "west"):
        SiteFolder(Path(site)).issue("default", [])
    trust("enrol south south/site.crt --dir core")
    with pytest.raises(InputError, match="the same name as that of site south"):
        trust("enrol west west/site.crt --dir core")


def test_certificates_in_use_are_never_replaced_for_want_of_their_authority():
    issue_all(Path("old"), "default", ["cloud"])
    Path("core/authority/ca.key").write_text("junk")
    before = contents()
    for folder, complaint in (("old", "an authority that is not in"), ("core", "ca.crt and ca.key")):
        with pytest.raises(InputError, match=complaint):
            trust(f"issue --topology city.yaml --site core --dir {folder}")
    assert contents() == before


@pytest.mark.parametrize("foreign", ["admin/tls.key", "client/tls.crt", "datacenters/poa/ca.crt", "site.crt"])
def test_a_file_that_somebody_else_put_there_is_replaced_only_by_force(foreign):
    Path("north", foreign).write_bytes(Path("core", foreign.replace("poa", "cloud")).read_bytes())
    before = contents()
    with pytest.raises(InputError, match=rf"^north/{foreign.partition('.')[0]}.*--force"):
        issue("north")
    assert contents() == before
    issue("north", "--force")
    assert Path("north", foreign).read_bytes() != before[Path("north", foreign)]


def test_a_folder_that_was_copied_without_its_hidden_files_is_renewed_and_changes_its_authority():
    trust("enrol core core/site.crt --dir north")

    def lose_records():
        for records in list(Path().rglob(".dasdec-made")):
            shutil.rmtree(records)

    with time_machine.travel(datetime.now(UTC) + timedelta(days=250)):
        lose_records()
        assert "issued north/datacenters/poa" in issue("north")
        for step in ("new", "switch", "retire"):
            lose_records()
            issue("north", f"--authority {step}")
    lose_records()
    assert trust("revoke core --dir north") == "site core: revoked\n"
    assert sorted(path.name for path in Path("north/authority").glob("[!.]*")) == ["ca.crt", "ca.key"]


def test_issue_all_replaces_its_own_certificates_and_none_of_a_sites():
    for _ in range(2):
        issue_all(Path("own"), "default", ["cloud"])
    before = contents()
    with pytest.raises(InputError, match="not made by this command"):
        issue_all(Path("core"), "default", ["cloud"])
    assert contents() == before


def test_up_leaves_the_certificates_in_its_data_folder_alone_and_can_be_run_again():
    write_topology(Path("own.yaml"), {"datacenters": [{"name": "cloud"}]})
    trust("issue --topology own.yaml --dir data/tls")
    before = contents()
    for _ in range(2):
        with up("own.yaml", "--tls", "--data-dir", "data") as (_, cluster):
            dasdec("status", "--target", cluster["target"], "--tls-dir", cluster["tls_dir"])
        assert before.items() <= contents().items()
