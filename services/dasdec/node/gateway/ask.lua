-- Holds a request that has no route, while the datacenter decides. One line goes each way: see entry_point.py.

local entry_socket, patience_s = os.getenv("DASDEC_ENTRY_SOCKET"), tonumber(os.getenv("DASDEC_PATIENCE_S"))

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
    local function hex(name)
        return txn.sc:hex(txn:get_var(name) or "")
    end
    local answer = exchange(hex("req.credential") .. " " .. hex("req.class") .. "\n")
    local status, rest = (answer or ""):match("^(%d+) (.*)$")
    if status == "200" then
        txn:set_var("req.route", rest)
    elseif status then
        txn:set_var("req.status", tonumber(status))
        local retry_s, reason = rest:match("^(%d+) (.*)$")
        txn:set_var("req.retry", retry_s)
        txn:set_var("req.reason", reason)
    end
end)
