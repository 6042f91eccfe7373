-- Builds all that a script can see.
--
-- Stock Lua has no read-only tables. So a script gets empty proxies, and each function that ignores
-- metatables is wrapped. No table behind a proxy may ever reach a script.
--
-- proof/names.rs relies on what the globals do, and on no script leaving a value for the next.

local native, libraries, loading_api = ...

-- Lua's messages name a function after the variable that it was called through.
local error, getmetatable, loadstring, next, pairs = error, getmetatable, loadstring, next, pairs
local pcall, rawget, rawset, setfenv, setmetatable = pcall, rawget, rawset, setfenv, setmetatable
local tonumber, tostring, type, unpack, xpcall = tonumber, tostring, type, unpack, xpcall
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
local byte, find, gmatch, gsub, match = string.byte, string.find, string.gmatch, string.gsub, string.match
local concat, insert = table.concat, table.insert
local caught, is_stopped, poll = native.caught, native.is_stopped, native.poll

local READ_ONLY = "Attempt to modify a readonly table"
-- Matching recurses in C, without a bound, once for each quantifier.
local MAX_QUANTIFIERS = 2000
-- unpack subtracts its indexes as C ints.
local MAX_INDEX = 2 ^ 30
local FIRST_BYTE_OF_BYTECODE = 27

local env = { _VERSION = _VERSION }
for name in gmatch("assert collectgarbage error gcinfo getmetatable ipairs rawequal select", "%S+") do
  env[name] = _G[name]
end
env.tonumber, env.tostring, env.type = tonumber, tostring, type

-- Read-only tables

local behind = {}

local function refuse_write()
  error(READ_ONLY, 2)
end

local function proxy_of(contents, shown_metatable)
  local metatable = { __index = contents, __newindex = refuse_write, __metatable = shown_metatable or false }
  local proxy = setmetatable({}, metatable)
  behind[proxy] = contents
  return proxy, metatable
end

local strict = {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
}

function env.setmetatable(t, ...)
  if behind[t] then error(READ_ONLY, 2) end
  return setmetatable(t, ...)
end

function env.rawset(t, ...)
  if behind[t] then error(READ_ONLY, 2) end
  return rawset(t, ...)
end

function table.insert(t, ...) -- luacheck: ignore 122
  if behind[t] then error(READ_ONLY, 2) end
  return insert(t, ...)
end

function env.rawget(t, ...)
  return rawget(behind[t] or t, ...)
end

function env.next(t, key)
  return next(behind[t] or t, key)
end

function env.pairs(t)
  if behind[t] then return env.next, t, nil end
  return pairs(t)
end

-- Catching errors. `caught` raises again if the script is being stopped.

local function after_pcall(ok, ...)
  if ok then return ok, ... end
  local problem = caught((...))
  local message = type(problem) == "table" and rawget(problem, "err")
  return false, type(message) == "string" and message or problem
end

local function after_protected(ok, ...)
  if ok then return ok, ... end
  return false, caught((...))
end

function env.pcall(...)
  return after_pcall(pcall(...))
end

function env.xpcall(body, handler)
  return after_protected(xpcall(body, function(problem)
    -- After an error from the hook, no hook fires until the stack has unwound.
    if is_stopped() then return problem end
    return handler(caught(problem))
  end))
end

-- Each coroutine counts its instructions from zero, so many short ones would never reach the hook.
libraries.coroutine = {
  create = function(body) poll() return create(body) end,
  wrap = function(body) poll() return wrap(body) end,
  resume = function(...) return after_protected(resume(...)) end,
  running = coroutine.running,
  status = coroutine.status,
  yield = coroutine.yield,
}

-- Guards for what the C code does not check

function env.unpack(t, first, last)
  -- Each argument takes one of the 8,000 places that the results have.
  if first == nil and last == nil then return unpack(t) end
  if type(t) == "table" then
    local from, to = tonumber(first) or 1, tonumber(last) or #t
    if from >= to + 1 then return end
    local is_safe = -MAX_INDEX < from and from < MAX_INDEX and -MAX_INDEX < to and to < MAX_INDEX
    if not is_safe then error("too many results to unpack", 2) end
  end
  return unpack(t, first, last)
end

local function checked(pattern)
  if type(pattern) == "string" and #pattern > MAX_QUANTIFIERS then
    local _, quantifiers = gsub(gsub(pattern, "%%.", ""), "[?*+-]", "")
    if quantifiers > MAX_QUANTIFIERS then error("pattern too complex") end
  end
  return pattern
end

-- luacheck: push ignore 122
function string.find(text, pattern, start, is_plain)
  return find(text, is_plain and pattern or checked(pattern), start, is_plain)
end

function string.match(text, pattern, start)
  return match(text, checked(pattern), start)
end

function string.gmatch(text, pattern)
  return gmatch(text, checked(pattern))
end

function string.gsub(text, pattern, replacement, limit)
  return gsub(text, checked(pattern), replacement, limit)
end
-- luacheck: pop

-- Loading code

local globals, globals_metatable = proxy_of(setmetatable(env, strict), (proxy_of({})))

function env.loadstring(source, name)
  if type(source) == "string" and byte(source) == FIRST_BYTE_OF_BYTECODE then
    return nil, "attempt to load a binary chunk"
  end
  local chunk, problem = loadstring(source, name)
  if chunk then return setfenv(chunk, globals) end
  return nil, problem
end

-- The parser is not safe from a collection that its reader sets off, so all is read first.
function env.load(reader, name)
  if type(reader) ~= "function" then
    error("bad argument #1 to 'load' (function expected, got " .. type(reader) .. ")", 2)
  end
  local pieces = {}
  while true do
    local ok, piece = after_protected(pcall(reader))
    if not ok then return nil, piece end
    if piece == nil or piece == "" then return env.loadstring(concat(pieces), name or "=(load)") end
    if type(piece) ~= "string" and type(piece) ~= "number" then
      return nil, "reader function must return a string"
    end
    pieces[#pieces + 1] = piece
  end
end

-- The libraries

rawset(string, "gfind", string.gmatch)
for name, value in pairs(libraries.math) do rawset(math, name, value) end
libraries.math, libraries.string, libraries.table = math, string, table
libraries.os = { clock = os.clock }
for name, library in pairs(libraries) do env[name] = proxy_of(library) end
env._G, env.server = globals, env.redis
getmetatable("").__metatable = proxy_of({ __index = env.string })

-- While a library loads, it sees nothing but the means to register its functions.
local loading_proxy = proxy_of(setmetatable(loading_api, strict))
local loading_env = setmetatable({ redis = loading_proxy, server = loading_proxy }, strict)

return globals, { env = env, loading_env = loading_env, metatable = globals_metatable, behind = behind }
