from datetime import UTC, datetime, timedelta

import pytest
import time_machine
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store

from dasdec.node.security import expiry, renewal
from dasdec.node.security.authority import Authority
from dasdec.node.security.credentials import FILES, Credentials

IDENTITY = "p0.edge.datacenter.dasdec"
START = datetime(2030, 1, 1, tzinfo=UTC)


def renew(authority, files, now):
    with time_machine.travel(now, tick=False):
        authority = renewal.renew_authority(authority, now)
        return authority, renewal.renew_certificate(files, IDENTITY, authority, 90, now)


def verify(presenter, verifier, now):
    store = Store(x509.load_pem_x509_certificates(verifier["ca.crt"]))
    client = PolicyBuilder().store(store).time(now).build_client_verifier()
    assert x509.DNSName(IDENTITY) in client.verify(x509.load_pem_x509_certificate(presenter["tls.crt"]), []).subjects


def test_a_certificate_is_kept_for_two_thirds_of_its_life():
    authority, files = renew({}, {}, START)
    assert renew(authority, files, START + timedelta(days=59)) == (authority, files)
    later_authority, later = renew(authority, files, START + timedelta(days=61))
    assert later_authority == authority
    assert later["tls.key"] != files["tls.key"]


def test_through_two_changes_of_authority_a_pod_with_stale_files_is_still_trusted_and_trusts():
    now, signers = START, set()
    authority, files = renew({}, {}, now)
    while now < START + timedelta(days=1.5 * renewal.AUTHORITY_DAYS):
        now += timedelta(days=11)
        stale = files
        authority, files = renew(authority, files, now)
        verify(stale, files, now)
        verify(files, stale, now)
        signers.add(x509.load_pem_x509_certificate(files["tls.crt"]).issuer)
    assert len(signers) == 3


def test_an_expired_authority_is_dropped():
    authority, files = renew({}, {}, START)
    authority, files = renew(authority, files, START + timedelta(days=3000))
    assert len(x509.load_pem_x509_certificates(files["ca.crt"])) == 2
    authority, files = renew(authority, files, START + timedelta(days=3651))
    assert len(x509.load_pem_x509_certificates(files["ca.crt"])) == 1


def test_deleting_the_authority_revokes_all_that_it_signed():
    _, old = renew({}, {}, START)
    _, new = renew({}, old, START)
    verify(new, new, START)
    with pytest.raises(x509.verification.VerificationError):
        verify(old, new, START)


def test_a_damaged_or_borrowed_certificate_is_replaced():
    authority, files = renew({}, {}, START)
    with time_machine.travel(START):
        siblings = renewal.renew_certificate({}, "p1.edge.datacenter.dasdec", authority, 90, START)
    for damaged in (files | {"tls.crt": b"junk"}, files | {"tls.key": siblings["tls.key"]}, siblings):
        mended = renew(authority, damaged, START)[1]
        assert mended["tls.key"] != damaged["tls.key"]
        verify(mended, files, START)


def test_another_site_has_years_to_enrol_a_new_authority_and_is_warned_in_time():
    """Its owner enrols again only after seven months of the alert, and the link holds through two changes."""
    now, authority, files, enrolled, warned, signers = START, {}, {}, None, None, set()
    while now < START + timedelta(days=2 * renewal.AUTHORITY_DAYS):
        with time_machine.travel(now, tick=False):
            authority = renewal.renew_authority(authority, now)
            files = renewal.renew_certificate(files, IDENTITY, authority, 90, now, has_other_sites=True)
        if enrolled is None or (warned and now - warned > timedelta(days=220)):
            enrolled, warned = renewal.trusted(authority), None
        if expiry.of_authority("site", "north", enrolled).is_near_end(now):
            warned = warned or now
        verify(files, {"ca.crt": enrolled}, now)
        own = expiry.lifetimes(Credentials(*(files[name] for name in FILES)), {})
        assert not any(lifetime.is_near_end(now) for lifetime in own)
        signers.add(x509.load_pem_x509_certificate(files["tls.crt"]).issuer)
        now += timedelta(days=11)
    assert len(signers) == 3


def test_a_certificate_ends_with_its_signer_though_a_successor_is_trusted():
    old, new = Authority.create(days=10), Authority.create()
    credentials = old.issue(IDENTITY, days=90)._replace(ca=new.certificate_pem + old.certificate_pem)
    left = {each.certificate: each.end - datetime.now(UTC) for each in expiry.lifetimes(credentials, {})}
    assert {kind: time.days for kind, time in left.items()} == {"datacenter": 9, "authority": 3649}
