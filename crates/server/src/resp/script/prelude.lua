-- Builds the globals of scripts, and returns them with the function that starts a script.
--
-- One interpreter serves many clients, so a script must not be able to change anything that the next
-- one sees. Nor may it catch being stopped, or call C code that runs for long.

local native = ...
local check, spend, caught, line, find = native.check, native.spend, native.caught, native.line, native.find
local error, pcall, rawset, select, tonumber, tostring = error, pcall, rawset, select, tonumber, tostring
local type, unpack, xpcall = type, unpack, xpcall
local concat, insert, remove, sort = table.concat, table.insert, table.remove, table.sort
local rep, sub = string.rep, string.sub
local create, resume = coroutine.create, coroutine.resume

local protected = {}

local function refuse()
  error("Attempt to modify a readonly table", 2)
end

local function protect(inner)
  local proxy = setmetatable({}, { __index = inner, __newindex = refuse, __metatable = false })
  protected[proxy] = true
  return proxy
end

local function writable(target)
  if protected[target] then
    error("Attempt to modify a readonly table", 3)
  end
  return target
end

-- Errors.

local function after_catch(ok, ...)
  if ok then
    return true, ...
  end
  return false, caught((...))
end

local function safe_pcall(...)
  return after_catch(pcall(...))
end

-- A command's error is a table, but `pcall` has always shown it as a string.
local function with_plain_error(ok, ...)
  local failure = ...
  if not ok and type(failure) == "table" and type(rawget(failure, "err")) == "string" then
    return false, failure.err
  end
  return ok, ...
end

-- The handler runs after the stack has unwound. Inside the meter's hook it could not be stopped.
local function with_handler(handler, ok, ...)
  if ok then
    return true, ...
  end
  return false, (select(2, safe_pcall(handler, (...))))
end

local function raise_unless(ok, ...)
  if not ok then
    error((...), 0)
  end
  return ...
end

-- Strings. The matcher returns where a match starts and ends, and then its captures.

local function captures(subject, first, last, ...)
  if not first then
    return nil
  elseif select("#", ...) == 0 then
    return sub(subject, first, last)
  end
  return ...
end

local function pack(...)
  return { n = select("#", ...), ... }
end

local function expand(template, whole, found)
  local parts, from = {}, 1
  for at = 1, #template do
    if at >= from and sub(template, at, at) == "%" then
      local code = sub(template, at + 1, at + 1)
      local index = tonumber(code)
      local part = not index and code or index == 0 and whole or found[index + 2] or index == 1 and whole
      parts[#parts + 1] = sub(template, from, at - 1) .. (part or error("invalid capture index", 3))
      from = at + 2
    end
  end
  return concat(parts) .. sub(template, from)
end

local function replacement_of(subject, found, replacement)
  local whole = sub(subject, found[1], found[2])
  local value
  if type(replacement) == "table" then
    value = replacement[found[3] or whole]
  elseif type(replacement) == "function" then
    value = replacement(captures(subject, unpack(found, 1, found.n)))
  else
    return expand(replacement .. "", whole, found)
  end
  if value and type(value) ~= "string" and type(value) ~= "number" then
    error("invalid replacement value (a " .. type(value) .. ")", 3)
  end
  return value or whole
end

local safe_string = {
  find = function(subject, pattern, from, plain)
    return find(subject, pattern, from, plain)
  end,
  match = function(subject, pattern, from)
    return captures(subject, find(subject, pattern, from))
  end,
  gmatch = function(subject, pattern)
    subject, pattern = subject .. "", sub(pattern, 1, 1) == "^" and "%" .. pattern or pattern
    local from = 1
    local function advance(first, last, ...)
      from = first and (last >= first and last + 1 or first + 1) or #subject + 2
      return captures(subject, first, last, ...)
    end
    return function()
      if from <= #subject + 1 then
        return advance(find(subject, pattern, from))
      end
    end
  end,
  gsub = function(subject, pattern, replacement, most)
    subject, most = subject .. "", most or math.huge
    if sub(pattern, 1, 1) == "^" and most > 1 then
      most = 1
    end
    local parts, copied, from, count = {}, 0, 1, 0
    while count < most and from <= #subject + 1 do
      local found = pack(find(subject, pattern, from))
      local first, last = found[1], found[2]
      if not first then
        break
      end
      parts[#parts + 1] = sub(subject, copied + 1, first - 1)
      parts[#parts + 1] = replacement_of(subject, found, replacement)
      copied, from, count = last, last >= first and last + 1 or first + 1, count + 1
    end
    return concat(parts) .. sub(subject, copied + 1), count
  end,
  rep = function(text, count)
    return text == "" and "" or rep(text, count)
  end,
}
for _, name in ipairs({ "byte", "char", "format", "len", "lower", "reverse", "sub", "upper" }) do
  safe_string[name] = string[name]
end
getmetatable("").__index = safe_string
getmetatable("").__metatable = false

-- Tables.

local function shifted(target, place)
  local distance = #target - (tonumber(place) or #target)
  if distance > 1000 or distance ~= distance then
    spend(distance)
  end
  return writable(target)
end

local safe_table = {
  concat = concat,
  getn = table.getn,
  maxn = table.maxn,
  insert = function(target, ...)
    if select("#", ...) == 2 then
      local place = tonumber((...)) or 0
      return insert(shifted(target, place < 2 ^ 31 and place or -place), ...)
    end
    return insert(writable(target), ...)
  end,
  remove = function(target, place)
    return remove(place and shifted(target, 1) or target, place)
  end,
  sort = function(target, order)
    spend(#target)
    return sort(target, order)
  end,
}

-- Commands.

local command, resp

local function error_reply(text)
  if type(text) ~= "string" then
    return { err = "ERR wrong number or type of arguments" }
  end
  text = sub(text, 1, 1) == "-" and sub(text, 2) or text
  return { err = find(text, " ", 1, true) and text or "ERR " .. text }
end

local function send(...)
  return command(resp, ...)
end

local function nothing() end

local server = protect({
  call = native.raising(send),
  pcall = send,
  setresp = function(version)
    resp = (version == 2 or version == 3) and version or error("RESP version must be 2 or 3.", 2)
  end,
  status_reply = function(text)
    return type(text) == "string" and { ok = text } or error_reply()
  end,
  error_reply = error_reply,
  sha1hex = native.sha1hex,
  log = nothing,
  -- Effects are always replicated, and scripts never are.
  set_repl = nothing,
  replicate_commands = function()
    return true
  end,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
  REDIS_VERSION = native.version,
  REDIS_VERSION_NUM = 0x070204,
  SERVER_NAME = "asof",
})

local visible = {
  _VERSION = _VERSION, assert = assert, error = error, gcinfo = gcinfo, getmetatable = getmetatable,
  ipairs = ipairs, next = next, pairs = pairs, rawequal = rawequal, rawget = rawget, select = select,
  setmetatable = setmetatable, tonumber = tonumber, tostring = tostring, type = type,
  collectgarbage = function(option)
    check()
    return collectgarbage(option == "count" and option or "collect")
  end,
  pcall = function(...)
    return with_plain_error(safe_pcall(...))
  end,
  xpcall = function(body, handler)
    return with_handler(handler, safe_pcall(body))
  end,
  rawset = function(target, key, value)
    return rawset(writable(target), key, value)
  end,
  -- The C function overflows on a range that is too wide (CVE-2025-46817).
  unpack = function(target, first, last)
    first, last = first or 1, last or #target
    if not (first > -2 ^ 30 and last < 2 ^ 30 and last > -2 ^ 30 and first < 2 ^ 30) then
      error("too many results to unpack", 2)
    end
    return unpack(target, first, last)
  end,
  coroutine = protect({
    create = create, running = coroutine.running, status = coroutine.status, yield = coroutine.yield,
    resume = function(...)
      return after_catch(resume(...))
    end,
    wrap = function(body)
      local thread = create(body)
      return function(...)
        return raise_unless(after_catch(resume(thread, ...)))
      end
    end,
  }),
  math = protect(math), string = protect(safe_string), table = protect(safe_table),
  bit = protect(native.bit), cjson = protect(native.cjson), cmsgpack = protect(native.cmsgpack),
  struct = protect(native.struct), redis = server, server = server,
}
setmetatable(visible, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})
visible._G = protect(visible)

local failed_at

-- A handler must not raise: Lua would call it again for its own error, until the C stack is full.
local function locate(failure)
  failed_at = line()
  return (select(2, pcall(caught, failure)))
end

-- Returns the protocol that the script has chosen, its result and, if that is an error that it has
-- raised, the line.
local function start(script, keys, values, host)
  command, resp, failed_at, visible.KEYS, visible.ARGV = host, 2, 0, keys, values
  local ok, result = xpcall(script, locate)
  command, visible.KEYS, visible.ARGV = nil, nil, nil
  if ok then
    return resp, result
  end
  result = caught(result)
  if type(result) ~= "table" or type(rawget(result, "err")) ~= "string" then
    result = { err = "ERR " .. (type(result) == "table" and "unknown error" or tostring(result)) }
  end
  return resp, result, failed_at
end

return visible._G, start
