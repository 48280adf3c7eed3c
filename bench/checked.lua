-- For wrk: sends prepared requests in turn, and checks the status and length of every answer.
-- wrk itself stops only on whole seconds and in mid-request, which would cost the proxy its
-- connections to the vendor. So each connection is parked once the time is up.

local ffi = require("ffi")
ffi.cdef("int clock_gettime(int clock, long *time); int getpid(); int kill(int pid, int signal);")
local CLOCK_MONOTONIC, SIGINT, FOREVER_MS = 1, 2, 3600000
local LARGE_BYTES, MOST_HEAD_BYTES = 2 ^ 20, 1024
local time = ffi.new("long[2]")

local requests, sent, answered = {}, 0, 0
local seconds, connections, length, deadline

local function now()
  ffi.C.clock_gettime(CLOCK_MONOTONIC, time)
  return tonumber(time[0]) + tonumber(time[1]) / 1e9
end

local function fail(reason)
  io.stderr:write(reason)
  os.exit(1)
end

function init(args)
  local file, size = assert(io.open(args[1], "rb")), tonumber(args[2])
  for each in function() return file:read(size) end do
    requests[#requests + 1] = each
  end
  seconds, connections, length = tonumber(args[3]), tonumber(args[4]), tonumber(args[5])
  reply_length = length
  if length > LARGE_BYTES then response = nil end -- wrk would copy each body for it
end

function delay()
  if not deadline then
    deadline, sent = now() + seconds, 0 -- wrk has asked for one request, only to inspect it
  end
  if now() < deadline then return 0 end
  connections = connections - 1
  if connections == 0 and not response then
    ffi.C.kill(ffi.C.getpid(), SIGINT) -- so that wrk calls `done`
  elseif connections == 0 then
    if sent ~= answered then fail(sent - answered .. " requests got no answer") end
    print("answered " .. answered)
    os.exit(0)
  end
  return FOREVER_MS
end

function request()
  sent = sent + 1
  return requests[sent % #requests + 1]
end

local thread
function setup(only) thread = only end

-- Large answers are checked by wrk's totals.
function done(summary)
  for kind, count in pairs(summary.errors) do
    if count > 0 and kind ~= "timeout" then fail(count .. " errors of the kind " .. kind) end
  end
  local head = summary.bytes / summary.requests - thread:get("reply_length")
  if not (head > 0 and head < MOST_HEAD_BYTES) then fail("the answers have another length") end
  print("answered " .. summary.requests)
end

function response(status, headers, body)
  body = body or ""
  if status ~= 200 or #body ~= length then
    fail("unexpected answer: " .. status .. ", " .. #body .. " bytes: " .. body:sub(1, 600))
  end
  answered = answered + 1
end
