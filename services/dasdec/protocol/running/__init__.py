"""The host's side of workloads: instances follow the copies, and no decision waits for them."""
