"""Between the protocol's messages and the bytes of `datacenter.proto`."""
