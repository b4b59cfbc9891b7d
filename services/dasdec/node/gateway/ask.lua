-- Holds a request with no route while the datacenter decides. One line goes each way: see entry_point.py.

local entry_socket, patience_s = os.getenv("DASDEC_ENTRY_SOCKET"), tonumber(os.getenv("DASDEC_PATIENCE_S"))
local turn_s = 1 / tonumber(os.getenv("DASDEC_SUSPECTS_A_SECOND"))

-- Only the datacenter can tell a good credential from a bad one, and a flood must not take all its time. So requests
-- from a source that has been refused lately take turns, and so do all requests while the refusals outrun those turns.
local next_turn, flooded_until = 0, 0

local function now()
    local time = core.now()
    return time.sec + time.usec / 1e6
end

-- Turns are drawn and not booked, so a request whose device has gone delays nobody.
local function wait_for_turn()
    while now() < next_turn do
        core.msleep(math.random(20, 100))
    end
    next_turn = math.max(next_turn, now() - 0.1) + turn_s
end

local function note_refusal()
    flooded_until = math.min(math.max(flooded_until, now() - 1) + turn_s / 2, now() + 1)
end

-- The socket closes only after this request's rules have run, which tells the datacenter that it has been counted.
local function exchange(question)
    local socket = core.tcp()
    socket:settimeout(patience_s)
    local answer = socket:connect("unix@" .. entry_socket) and socket:send(question) and socket:receive("*l")
    socket:close()
    return answer
end

core.register_action("ask", { "http-req" }, function(txn)
    txn:set_var("req.reason", "the datacenter is not answering")
    txn:set_var("req.retry", "1")
    if not txn:get_var("req.known") and (txn:get_var("req.suspect") or now() < flooded_until) then
        wait_for_turn()
    end
    local function hex(name)
        return txn.sc:hex(txn:get_var(name) or "")
    end
    local answer = exchange(hex("req.credential") .. " " .. hex("req.class") .. "\n")
    local status, rest = (answer or ""):match("^(%d+) (.*)$")
    if status == "200" then
        txn:set_var("txn.route", rest)
    elseif status then
        if tonumber(status) < 500 then
            note_refusal()
        end
        txn:set_var("req.status", tonumber(status))
        local retry_s, reason = rest:match("^(%d+) (.*)$")
        txn:set_var("req.retry", retry_s)
        txn:set_var("req.reason", reason)
    end
end)
