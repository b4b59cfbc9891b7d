"""What a PoA is told about its gateway. `GatewaySpec` describes each field."""

import re
from dataclasses import dataclass
from typing import Any, Literal

_PEM = re.compile(r"-----BEGIN ([A-Z ]+)-----(.*?)-----END \1-----", re.DOTALL)
_RSA_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
_CURVE_ALGORITHMS = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
_LEAST_RSA_BITS = 2048


@dataclass(frozen=True)
class GatewaySettings:
    auth: Literal["none", "jwt"]
    key: str | None
    issuer: str | None
    audience: str | None
    new_ids_per_second: int
    hold_timeout_s: float
    trusted_proxies: tuple[str, ...] = ()  # networks, each as ADDRESS/BITS


def verifying_keys(text: str) -> list[tuple[Any, list[str]]]:
    """Each public key in the PEM text, and the algorithms that go with it: a token must not choose its own."""
    blocks = _PEM.findall(text)
    if any("PRIVATE" in label for label, _ in blocks):
        raise ValueError("key holds a private key; give only the public one, from `openssl pkey -pubout`")
    if not blocks:
        raise ValueError(
            "key must be a public key in PEM, from -----BEGIN PUBLIC KEY-----; a shared secret is not taken"
        )
    return [_verifying_key(label, body) for label, body in blocks]


def _verifying_key(label: str, body: str) -> tuple[Any, list[str]]:
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
    from cryptography.hazmat.primitives.serialization import load_pem_public_key

    pem = "\n".join((f"-----BEGIN {label}-----", *body.split(), f"-----END {label}-----")).encode()  # YAML folds lines
    try:
        key = x509.load_pem_x509_certificate(pem).public_key() if label == "CERTIFICATE" else load_pem_public_key(pem)
    except (ValueError, UnsupportedAlgorithm):
        raise ValueError(f"key holds a {label} that cannot be read") from None
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= _LEAST_RSA_BITS:
        return key, _RSA_ALGORITHMS
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _CURVE_ALGORITHMS:
        return key, [_CURVE_ALGORITHMS[key.curve.name]]
    if isinstance(key, ed25519.Ed25519PublicKey):
        return key, ["EdDSA"]
    raise ValueError(f"key must be RSA of at least {_LEAST_RSA_BITS} bits, P-256, P-384, P-521 or Ed25519")
