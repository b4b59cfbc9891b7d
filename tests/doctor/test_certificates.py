"""Each way for a certificate to be wrong, as its holder, its neighbour and the command see it."""

from datetime import UTC, datetime, timedelta

import pytest
import time_machine
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage
from tests.doctor.rig import EVERYONE, SPEC, ask, finds, misdirect
from tests.node.tree import eventually

from dasdec.doctor.report import DoctorReport
from dasdec.node.certificates import Authority
from dasdec.node.identity import admin_identity, datacenter_identity


def issued(authority, identity, *, days_ago, days=90):
    with time_machine.travel(datetime.now(UTC) - timedelta(days=days_ago)):
        return authority.issue(identity, days)


def named(datacenter):
    return datacenter_identity("default", datacenter)


@pytest.fixture
def admin(tmp_path):
    return tmp_path / "admin"


@pytest.fixture
def give(secure, tmp_path):
    """Hands a running datacenter new files."""

    async def give(name, credentials):
        credentials.write(tmp_path / "datacenters" / name)
        await eventually(lambda: secure[name].tls.trust.credentials == credentials)

    return give


async def test_only_an_administrator_may_ask(secure, admin, tmp_path):
    assert await ask(secure.addresses["cloud"], admin) == DoctorReport(examined=EVERYONE)
    for folder in ("client", "datacenters/park"):
        report = await ask(secure.addresses["cloud"], tmp_path / folder)
        (found,) = report.findings
        assert (found.reason, report.examined) == ("NotPermitted", [])
        assert "an administrator's certificate" in found.advice


async def test_a_command_with_tls_on_one_side(secure, plant, admin):
    (found,) = await finds(secure.addresses["cloud"], "TlsOnOneSide@")
    assert "needs TLS, and this command has it off" in found.message
    assert found.advice.startswith("Give this command a certificate with --tls-dir")
    plain = plant(SPEC)
    await plain.start("cloud")
    (found,) = await finds(plain.addresses["cloud"], "TlsOnOneSide@", tls_dir=admin)
    assert found.advice.startswith("Give the target a certificate")


async def test_a_link_with_tls_on_one_side(secure, tree, admin):
    await misdirect(tree, "park", secure.addresses["cloud"])
    await misdirect(secure, "park", tree.addresses["cloud"])
    (plain_child,) = await finds(tree.addresses["park"], "TlsOnOneSide@park")
    assert plain_child.advice.startswith("Give park a certificate")
    (plain_parent,) = await finds(secure.addresses["park"], "TlsOnOneSide@park", tls_dir=admin)
    assert "has TLS off, and park has it on" in plain_parent.message
    assert plain_parent.advice.startswith("Give cloud a certificate")


@pytest.mark.parametrize(
    ("days_ago", "reason", "words", "advice"),
    [
        (91, "CertificateExpired", "expired at", "Renew it"),
        (-2, "CertificateNotYetValid", "is valid from", "Set the clock that is wrong"),
    ],
)
async def test_a_certificate_out_of_date_is_found_while_its_old_links_are_still_up(
    secure, authority, give, admin, days_ago, reason, words, advice
):
    await give("metro", issued(authority, named("metro"), days_ago=days_ago))
    own, childs = await finds(secure.addresses["cloud"], f"{reason}@metro", f"{reason}@home", tls_dir=admin)
    (commands,) = await finds(secure.addresses["metro"], f"{reason}@", tls_dir=admin)
    assert own.message.startswith(f"the certificate of metro {words}")
    assert childs.message.startswith(f"the certificate of metro at {secure.addresses['metro']} {words}")
    assert all(advice in found.advice and not found.warning for found in (own, childs, commands))
    await give("metro", authority.issue(named("metro")))
    await finds(secure.addresses["cloud"], tls_dir=admin)


async def test_a_certificate_whose_renewal_is_overdue(secure, authority, give, admin):
    await give("park", issued(authority, named("park"), days_ago=61))
    await give("home", issued(authority, named("home"), days_ago=80))
    (found,) = await finds(secure.addresses["cloud"], "CertificateExpiring@home", tls_dir=admin)
    assert found.message.startswith("the certificate of home expires at")
    assert (found.warning, "Renew it before then" in found.advice) == (True, True)


async def test_a_certificate_with_the_wrong_name(secure, authority, give, admin):
    await give("metro", authority.issue("metro.example.net"))
    await finds(secure.addresses["cloud"], "CertificateMisnamed@metro", "CertificateMisnamed@home", tls_dir=admin)
    (commands,) = await finds(secure.addresses["metro"], "CertificateMisnamed@", tls_dir=admin)
    assert "is for metro.example.net, and not for datacenter.dasdec" in commands.message


async def test_a_certificate_that_is_another_datacenters(secure, authority, give, admin):
    await give("metro", authority.issue(named("park")))
    own, childs = await finds(
        secure.addresses["cloud"], "CertificateMisnamed@metro", "WrongDatacenter@home", tls_dir=admin
    )
    assert own.advice == f"Issue one that has {named('metro')} among its DNS names."
    assert f"reached one whose certificate is for {named('park')}" in childs.message
    assert "metro was given another's topology or certificate" in childs.advice


@pytest.mark.parametrize(("usage", "lacking"), [(Usage.SERVER_AUTH, "client"), (Usage.CLIENT_AUTH, "server")])
async def test_a_certificate_for_one_end_of_a_connection_only(secure, authority, give, admin, usage, lacking):
    good = authority.issue(named("metro"))
    old = x509.load_pem_x509_certificate(good.certificate)
    builder = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), 1, old.not_valid_before_utc, old.not_valid_after_utc
    )
    for extension in old.extensions:
        value = x509.ExtendedKeyUsage([usage]) if type(extension.value) is x509.ExtendedKeyUsage else extension.value
        builder = builder.add_extension(value, extension.critical)
    narrow = builder.sign(load_pem_private_key(authority.key_pem, None), SHA256())
    await give("metro", good._replace(certificate=narrow.public_bytes(Encoding.PEM)))
    below = ["CertificateWrongUsage@home"] if lacking == "server" else []
    found, *_ = await finds(secure.addresses["cloud"], "CertificateWrongUsage@metro", *below, tls_dir=admin)
    assert found.message == f"the certificate of metro may not be used by a {lacking}"
    assert "both server and client authentication" in found.advice


async def test_a_certificate_from_another_authority(secure, authority, give, admin):
    await give("metro", Authority.create().issue(named("metro"))._replace(ca=authority.certificate_pem))
    own, childs = await finds(
        secure.addresses["cloud"], "CertificateRefused@metro", "CertificateUntrusted@home", tls_dir=admin
    )
    assert own.message == f"cloud at {secure.addresses['cloud']} does not accept the certificate of metro"
    assert "an authority that cloud trusts" in own.advice
    assert "add that one to ca.crt at home" in childs.advice
    await finds(secure.addresses["metro"], "CertificateUntrusted@", tls_dir=admin)


async def test_a_good_certificate_from_an_authority_that_has_expired(secure, give, admin):
    with time_machine.travel(datetime.now(UTC) - timedelta(days=10)):
        lapsed = Authority.create(days=5)
    await give("park", lapsed.issue(named("park")))
    lapsed.issue(admin_identity("ann")).write(admin)
    (found,) = await finds(secure.addresses["park"], "CertificateExpired@", tls_dir=admin)
    assert found.message.startswith("the authority behind the certificate of the target")


async def test_the_commands_own_certificate(secure, authority, admin):
    issued(authority, admin_identity("ann"), days_ago=91).write(admin)
    (found,) = await finds(secure.addresses["cloud"], "CertificateExpired@", tls_dir=admin)
    assert found.message.startswith(f"{admin / 'tls.crt'} expired at")
    Authority.create().issue(admin_identity("ann"))._replace(ca=authority.certificate_pem).write(admin)
    await finds(secure.addresses["cloud"], "CertificateRefused@", tls_dir=admin)


async def test_files_that_a_restart_would_fail_on(secure, authority, admin, tmp_path):
    (tmp_path / "datacenters/home/tls.key").write_bytes(authority.issue(named("home")).key)
    (found,) = await finds(secure.addresses["cloud"], "CertificateFilesUnusable@home", tls_dir=admin)
    assert "are not a PEM certificate and its unencrypted key" in found.message
    assert "before home next restarts" in found.advice
