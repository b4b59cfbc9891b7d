"""Every bound and timer of a live datacenter. docs/reference/limits.md says what happens at each."""

from dasdec.protocol.messages import MAX_VERSION as MAX_VERSION

# Calls
MAX_CALLS = 65_536  # accepted and not yet answered
MAX_UNTAKEN_CALLS = MAX_CALLS  # that gRPC has received, and no handler has taken yet
MAX_UNTAKEN_S = 3600
MAX_QUEUED_CALLS = MAX_CALLS // 2  # for admission, so that a flood leaves room for releases and for other callers
MAX_CALLS_A_SERVICE = 256  # waiting for their turn
MAX_COMMANDS_A_MESSAGE = 4096
MAX_UNSENT_RESULTS = 16_384  # on one Execute stream, which is then not read until its caller catches up
MAX_OPEN_STREAMS = 4096  # Execute streams, watches, listings and drains
MAX_USERS = 100_000  # attached to one PoA, the rejected included
MAX_WAIT_FOR_ROOM_S = 3600
MAX_WATCH_BACKLOG_BYTES = 4 * 2**20
MAX_STUCK_LISTED = 1000
MAX_RELAYED_REQUEST_BYTES = 2**20
MAX_RELAYED_CALLS = 16_384  # that a child serves for its parent at once; more than its streams and tunnels together

# Links
MAX_UNSENT_MESSAGES = 500_000
MAX_TEXT_BYTES = 1024  # an endpoint's address, or the reason that an instance failed
STREAM_WINDOW_BYTES = 256 * 1024
PING_PARENT_AFTER_S = 2.0
PING_CALLER_AFTER_S = 3.0  # the child's ping comes first, and puts this one off
PING_TIMEOUT_S = 3.0
CONNECT_TIMEOUT_S = 3.0
HANDSHAKE_TIMEOUT_S = 30.0  # for a session or one of its streams to open; pings find a dead peer sooner
IDLE_CONNECTION_S = 30.0  # one with no calls has no pings, so it is closed before a NAT forgets it
FIRST_REDIAL_S = 0.05
LAST_REDIAL_S = 1.0
REFUSAL_LAPSE_S = 10.0  # after which a disagreement that has not come up again is no longer reported
MAX_SHAPE_BYTES = 3 * 2**20  # the names beneath a datacenter, which must fit in the greeting to its parent
MAX_REFUSAL_CHARACTERS = 1000
MAX_STRANGERS = 8  # children that the document does not list, and whose refusals are reported

# Tunnels
MAX_TUNNELS = 4096  # that begin at a datacenter, pass it or end there
MAX_TUNNELS_A_USER = 256  # from one gateway
MAX_UNKNOWN_CALLERS = 256  # connections for a predecessor whose instance has yet to be found
TUNNEL_LINGER_S = 300.0  # of silence, once one end has no more to send
LATE_TUNNEL_S = 2.0  # for which an instance that was replaced can be reached, by requests that were on their way
PAUSE_S = 10.0  # for which a gateway holds a user's requests while its state crosses between sites
PAUSE_DRAIN_S = 2.0  # for which the state waits for the requests under way

# Transfers of folders
MAX_TRANSFERS = 1024  # that pass a datacenter or are served there
MAX_FIRST_COPIES = 8  # that a host fetches at once; the last copy of a move never waits
MAX_UPLOADS = 4  # from one host at once
TRANSFER_PART_BYTES = 512 * 1024
TRANSFER_HEARTBEAT_S = 5.0
TRANSFER_SILENCE_S = 30.0  # after which a transfer fails
TRANSFER_STALL_S = 300.0  # for which an end that makes no progress still sends heartbeats
DISCARD_RETRY_S = 5.0
LAST_COPY_WAIT_S = 60.0  # for which the call for a move's last copy is kept open after the first

# The gateway
MAX_HELD = 4096  # requests that wait for an instance
MAX_HELD_A_USER = 256
MAX_ROUTES_A_USER = 8  # one for each token in use
SUSPECT_REFUSALS = 20  # with 400 or 401: of one credential in a second, or of one source address in ten
SUSPECTS_A_SECOND = 200  # requests from such addresses that the datacenter is asked about
POD_ROUTE_LAPSE_S = 5.0  # for which a route to a pod works without the datacenter, which is what watches the pod
DRAIN_POLL_S = 0.005  # between looks at the requests under way to instances that have lost their routes
LEFT_USER_POLL_S = 0.05  # between looks at a user who went to another PoA while a request was held here
HAPROXY_CHANGE_TIMEOUT_S = 0.5  # for which the datacenter may stand still, once
HAPROXY_READ_TIMEOUT_S = 3.0
HAPROXY_POLL_S = 0.5
HAPROXY_REDIAL_S = 0.1

# The process
STORE_RETRY_S = 1.0
STORE_CHECK_S = 2.0  # between looks at whether the store's files are still there
TLS_POLL_S = 1.0
STOP_GRACE_S = 0.5
LAST_REPORTS_S = 0.1  # for which the links of a host that stops stay open, to carry word of its instances
