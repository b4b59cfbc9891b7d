"""One live datacenter: the protocol behind gRPC, with its store, links and metrics."""
