"""Every kind of certificate either works in a real handshake and call, or is refused by name."""

import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa
from tests.node.calls import place
from tests.node.security.owners import datacenter

from dasdec.client import Client
from dasdec.model.errors import InputError
from dasdec.node.identity import admin_identity
from dasdec.node.security.credentials import Credentials
from dasdec.node.security.signers import load_authorities, vouched_until

KEYS = {
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "secp256k1": lambda: ec.generate_private_key(ec.SECP256K1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "Ed448": ed448.Ed448PrivateKey.generate,
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
    "RSA-PSS": lambda: rsa.generate_private_key(65537, 2048),
}


class Holder:
    def __init__(self, name, kind, signer=None, *extensions, days=2):
        self.kind, self.key, self.name = kind, KEYS[kind](), x509.Name.from_rfc4514_string(f"CN={name}")
        signer, now = signer or self, datetime.now(UTC)
        builder = x509.CertificateBuilder(
            signer.name, self.name, self.key.public_key(), 1, now - timedelta(1), now + timedelta(days)
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=True)
        pss = padding.PSS(padding.MGF1(hashes.SHA256()), 32) if signer.kind == "RSA-PSS" else None
        certificate = builder.sign(signer.key, None if "Ed" in signer.kind else hashes.SHA256(), rsa_padding=pss)
        self.pem, self.end = certificate.public_bytes(serialization.Encoding.PEM), certificate.not_valid_after_utc

    def issue(self, identity, kind="P-256", *, trusting=None, chain=b""):
        names = x509.SubjectAlternativeName([x509.DNSName(identity), x509.DNSName("localhost")])
        leaf = Holder(identity, kind, self, names)
        encoding = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return Credentials((trusting or self).pem, leaf.pem + chain, leaf.key.private_bytes(*encoding))


def authority(name, kind="P-256", signer=None, *extensions, path_length=None, days=2):
    return Holder(name, kind, signer, x509.BasicConstraints(ca=True, path_length=path_length), *extensions, days=days)


@pytest.mark.parametrize("shape", ["root", "intermediate"])
@pytest.mark.parametrize(
    ("signer", "holder"), [("Ed25519", "P-256"), ("P-521", "P-384"), ("RSA-PSS", "P-256"), ("RSA", "RSA")]
)
async def test_an_authority_that_grpc_accepts_lets_its_clients_in(plant, tmp_path, signer, holder, shape):
    root = authority("root", signer)
    issuer = root if shape == "root" else authority("between", signer, root)
    how = {"trusting": root, "chain": b"" if issuer is root else issuer.pem}
    issuer.issue(datacenter("e1"), holder, **how).write(tmp_path / "datacenters/e1")
    other = authority("other").pem.decode().replace("\n", "\\n")
    (tmp_path / "datacenters/e1/sites.json").write_text(f'{{"north": {{"authority": "{other}"}}}}')
    tree = plant(tls_dir=tmp_path)
    await tree.start("e1")
    tree.addresses["e1"] = tree.addresses["e1"].replace("127.0.0.1", "localhost")
    admin = tree.placement("e1", issuer.issue(admin_identity("ann"), holder, **how))
    assert (await admin.Place(place("u", "e1", "low"))).placement.datacenter == "e1"


@pytest.mark.parametrize(
    ("signer", "holder", "named"),
    [
        ("P-256", "Ed25519", "tls.crt is Ed25519"),
        ("P-256", "P-521", "tls.crt is ECDSA P-521"),
        ("Ed448", "P-256", "ca.crt is Ed448"),
        ("secp256k1", "P-256", "ca.crt is ECDSA secp256k1"),
    ],
)
async def test_a_key_that_grpc_cannot_use_is_refused_by_a_datacenter_and_a_client(
    plant, tmp_path, signer, holder, named
):
    authority("root", signer).issue(datacenter("e1"), holder).write(tmp_path / "datacenters/e1")
    with pytest.raises(InputError, match=f"{named}, which gRPC cannot use"):
        await plant(tls_dir=tmp_path).start("e1")
    with pytest.raises(InputError, match=f"{named}, which gRPC cannot use"):
        Client("127.0.0.1:1", tls_dir=tmp_path / "datacenters/e1")


def test_an_authority_that_grpc_cannot_use_is_not_enrolled():
    with pytest.raises(InputError, match="site north's authority is Ed448"):
        load_authorities(authority("root", "Ed448").pem, "site north's authority")


def test_a_path_ends_with_its_first_certificate_to_expire():
    root = authority("root")
    between = authority("between", "P-256", root, days=1)
    assert vouched_until(root.pem, between.issue("ann").certificate, between.pem) == between.end.timestamp()


def test_a_path_keeps_to_the_limits_of_its_authorities():
    def vouches(root, *extensions):
        between = authority("between", "P-256", root, *extensions)
        return bool(vouched_until(root.pem, between.issue(admin_identity("ann")).certificate, between.pem))

    def only(*domains):
        return x509.NameConstraints([x509.DNSName(domain) for domain in domains], None)

    assert vouches(authority("root", path_length=1), only("admin.dasdec", "localhost"))
    assert not vouches(authority("root", path_length=0))
    assert not vouches(authority("root"), only("client.dasdec", "localhost"))
    assert not vouches(authority("root"), x509.NameConstraints(None, [x509.DNSName("admin.dasdec")]))
    assert not vouched_until(authority("root").pem, authority("root").issue("ann").certificate, b"")


@pytest.fixture
def signed_by_openssl(tool, tmp_path):
    """The library will not make such signatures."""

    def openssl(*arguments):
        return subprocess.run([tool("openssl"), *arguments], cwd=tmp_path, check=True, capture_output=True).stdout

    def issue(identity, *options):
        names = f"subjectAltName=DNS:{identity},DNS:localhost"
        request = ("-newkey", "rsa:2048", "-nodes", "-keyout", "key", "-subj", "/CN=holder", "-addext", names)
        openssl("req", "-new", *request, "-out", "request")
        signer = ("-CA", "root.crt", "-CAkey", "root.key", "-copy_extensions", "copy")
        certificate = openssl("x509", "-req", "-in", "request", *signer, *options)
        return Credentials((tmp_path / "root.crt").read_bytes(), certificate, (tmp_path / "key").read_bytes())

    openssl(
        "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=root", "-keyout", "root.key", "-out", "root.crt"
    )
    return issue


async def test_a_signature_with_sha1_lets_its_holder_in_as_grpc_does(plant, tmp_path, signed_by_openssl):
    signed_by_openssl(datacenter("e1")).write(tmp_path / "datacenters/e1")
    tree = plant(tls_dir=tmp_path)
    await tree.start("e1")
    tree.addresses["e1"] = tree.addresses["e1"].replace("127.0.0.1", "localhost")
    admin = tree.placement("e1", signed_by_openssl(admin_identity("ann"), "-sha1"))
    assert (await admin.Place(place("u", "e1", "low"))).placement.datacenter == "e1"


@pytest.mark.parametrize(
    ("options", "named"),
    [("-sha3-256", "SHA3-256"), ("-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max", "RSA-PSS and a salt")],
)
def test_a_signature_that_grpc_cannot_use_is_refused_by_name(tmp_path, signed_by_openssl, options, named):
    signed_by_openssl(admin_identity("ann"), *options.split()).write(tmp_path / "ann")
    with pytest.raises(InputError, match=f"tls.crt is signed with {named}"):
        Client("127.0.0.1:1", tls_dir=tmp_path / "ann")
