-- Checks a process's proof, "PID/FD/INODE": that the process still holds its listening socket, and so its port.

-- Opening a file in /proc costs three times as much as reading it again, and each read shows the present.
local MOST_OPEN = 512
local open, count = {}, 0

local function watch(proof)
    local pid, descriptor, inode = proof:match("^(%d+)/(%d+)/(%d+)$")
    local file = pid and io.open("/proc/" .. pid .. "/fdinfo/" .. descriptor)
    if not file then
        return nil
    end
    if count == MOST_OPEN then
        for _, each in pairs(open) do
            each.file:close()
        end
        open, count = {}, 0
    end
    file:setvbuf("no")
    open[proof], count = { file = file, line = "\nino:\t" .. inode .. "\n" }, count + 1
    return open[proof]
end

local function read(file, bytes)
    return file:seek("set") and file:read(bytes)
end

core.register_converters("holds", function(proof)
    local watched = open[proof] or watch(proof)
    if not watched then
        return false
    end
    -- To ask for no more than it held when last it was good saves a system call.
    if watched.good and read(watched.file, #watched.good) == watched.good then
        return true
    end
    local text = read(watched.file, 128)
    watched.good = text and text:find(watched.line, 1, true) and text
    return watched.good ~= nil
end)
