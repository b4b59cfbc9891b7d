"""The bounds on probing. docs/reference/limits.md says what happens at each."""

SHARE_OF_TIME = 0.05  # for a datacenter's traces together, and as much again for its dry runs
SHORTEST_REST_S = 0.005  # it pays for gRPC's part, which is not measured
MAX_ITEMS_SHOWN = 100  # of each list in a message

MAX_TRACES = 32  # those that it relays included
MAX_TRACE_BACKLOG = 20_000  # messages
MESSAGES_A_TURN = 64  # that a trace looks at before it lets the datacenter go on

MAX_FORKED = 10_000  # services and users: a datacenter decides nothing while it is being copied
MAX_FORKED_IDS = 100_000  # in its directory, where each is far quicker to copy
MAX_DRY_RUN_BYTES = 64 * 1024
DRY_RUN_PATIENCE_S = 5.0  # for its turn, and for a moment when nothing is under way
QUIET_POLL_S = 0.005
