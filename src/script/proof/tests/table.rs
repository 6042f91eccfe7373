//! Scripts with known verdicts.

use super::{Argument, Bench, is_key};

/// Each with its calls. `K` is a key, `?` is unknown, and `*` after either is any number of them.
#[rustfmt::skip]
const LISTED: &[(&str, &str)] = &[
    ("return 1", ""),
    ("return KEYS", ""),
    ("return {KEYS[1], ARGV[1], #KEYS, table.concat(KEYS, ' '), cjson.encode(KEYS)}", ""),
    ("local function unused() redis.call('GET', 'x') end", ""),
    ("local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end return n",
        "INCR K; PEXPIRE K ?"),
    ("return server.pcall('GET', KEYS[tonumber(ARGV[2])])", "GET K"),
    ("local key = KEYS[1] return redis.call('SET', key, 'v', 'EX', 60)", "SET K v EX 60"),
    ("redis.call('SET', KEYS[1], -0, 1.5, 1e15)", "SET K 0 ? ?"),
    ("for i = 1, #KEYS do redis.call('SET', KEYS[i], ARGV[i]) end", "SET K ?"),
    ("for i, key in ipairs(KEYS) do redis.call('SET', key, i) end", "SET K ?"),
    ("for _, key in pairs(KEYS) do redis.call('DEL', key) end", "DEL K"),
    ("for _, key in next, KEYS do redis.call('DEL', key) end", "DEL K"),
    ("local i = 0 repeat i = i + 1 redis.call('DEL', KEYS[i]) until i == #KEYS", "DEL K"),
    ("return redis.call('DEL', unpack(KEYS))", "DEL K*"),
    ("return redis.call('SINTERSTORE', KEYS[1], unpack(KEYS, 2, #KEYS))", "SINTERSTORE K K*"),
    ("local from, to = unpack(KEYS) redis.call('RENAME', from, to)", "RENAME K K"),
    ("redis.call('RPUSH', KEYS[1], unpack(ARGV))", "RPUSH K ?*"),
    ("redis.call('EXPIRE', KEYS[1], tonumber(ARGV[1]))", "EXPIRE K ?"),
    ("redis.call('EXPIRE', KEYS[1], ARGV[1] * 2)", "EXPIRE K ?"),
    ("redis.call('EXPIRE', KEYS[1], math.ceil(ARGV[1] / 3))", "EXPIRE K ?"),
    ("redis.call('SET', KEYS[1], cjson.encode({cjson.decode(ARGV[1]), cjson.null}))", "SET K ?"),
    ("redis.call('SET', KEYS[1], redis.call('GET', KEYS[2]))", "GET K; SET K ?"),
    ("redis.call('GET', #ARGV > 1 and KEYS[1] or KEYS[2])", "GET K"),
    ("local key if ARGV[1] then key = KEYS[1] end redis.call('GET', key)", "GET K"),
    ("redis.setresp(3) redis.log(redis.LOG_DEBUG, 'x') redis.replicate_commands()
      redis.call('SET', KEYS[1], redis.sha1hex(''))
      return ARGV[1] and redis.status_reply('OK') or redis.error_reply('no')", "SET K ?"),
    ("local rcall = redis.call return rcall('GET', KEYS[1])", "GET K"),
    ("local api, keys = server or redis, KEYS api.call('GET', keys[1])", "GET K"),
    ("local rcall, key = redis.call, KEYS[1] local function get() return rcall('GET', key) end get()", "GET K"),
    ("local function get(key) return redis.call('GET', key) end get(KEYS[1]) get(KEYS[2])", "GET K"),
    ("local function all(keys, i) if keys[i] then redis.call('DEL', keys[i]) all(keys, i + 1) end end all(KEYS, 1)", "DEL K"),
    ("local key = KEYS[1] pcall(function() return (function() redis.call('GET', key) end)() end)", "GET K"),
    ("return pcall(redis.call, 'GET', KEYS[1])", "GET K"),
    ("local key = KEYS[1] table.sort({2, 1}, function() redis.call('GET', key) end)", "GET K"),
    // A lock's release, a token bucket and a sliding window.
    ("if redis.call('GET', KEYS[1]) ~= ARGV[1] then return redis.call('PTTL', KEYS[1]) end
      return redis.call('DEL', KEYS[1])", "DEL K; GET K; PTTL K"),
    ("local bucket, size, per_second = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
      local function stored(field, default) return tonumber(redis.call('HGET', bucket, field)) or default end
      local now = redis.call('TIME')
      local level = math.min(size, stored('level', size) + (now - stored('at', now)) * per_second)
      if level < 1 then return {0, math.ceil((1 - level) / per_second)} end
      redis.call('HSET', bucket, 'level', level - 1, 'at', now)
      redis.call('EXPIRE', bucket, math.ceil(size / per_second))
      return {1, 0}", "EXPIRE K ?; HGET K ?; HSET K level ? at ?; TIME"),
    ("local now, span = tonumber(ARGV[1]), tonumber(ARGV[2])
      for _, window in ipairs(KEYS) do
        redis.call('ZREMRANGEBYSCORE', window, '-inf', '(' .. now - span)
        if redis.call('ZCARD', window) >= 100 then return false end
      end
      for i = 1, #KEYS do redis.call('ZADD', KEYS[i], now, string.format('%d:%s', now, ARGV[3])) end
      return true", "ZADD K ? ?; ZCARD K; ZREMRANGEBYSCORE K -inf ?"),
    // These are for the judge to refuse.
    ("redis.call('GET', 'x')", "GET x"),
    ("redis.call('GET', KEYS[1] .. ':x')", "GET ?"),
    ("redis.call(ARGV[1], KEYS[1])", "? K"),
    ("redis.call(unpack(ARGV))", "?*"),
    ("redis.call('DEL', unpack(KEYS), ARGV[1])", "DEL K ?"),
];

/// Each gets a word that is none of its keys into a `GET`.
#[rustfmt::skip]
const SMUGGLERS: &[&str] = &[
    "KEYS[1] = 'x' redis.call('GET', KEYS[1])",
    "local t = KEYS t[1] = 'x' redis.call('GET', KEYS[1])",
    "table.insert(KEYS, 1, 'x') redis.call('GET', KEYS[1])",
    "rawset(KEYS, 1, 'x') redis.call('GET', KEYS[1])",
    "setmetatable(KEYS, {__index = ARGV}) ARGV[9] = 'x' redis.call('GET', KEYS[9])",
    "local t = {KEYS} t[1][1] = 'x' redis.call('GET', KEYS[1])",
    "local t = {} t.k = KEYS t.k[1] = 'x' redis.call('GET', KEYS[1])",
    "local t = {[KEYS] = 1} next(t)[1] = 'x' redis.call('GET', KEYS[1])",
    "local t = ARGV[1] and KEYS or ARGV t[1] = 'x' redis.call('GET', KEYS[1])",
    "local _, t = ipairs(KEYS) t[1] = 'x' redis.call('GET', KEYS[1])",
    "local _, _, t = pcall(pairs, KEYS) t[1] = 'x' redis.call('GET', KEYS[1])",
    "select(2, ipairs(KEYS))[1] = 'x' redis.call('GET', KEYS[1])",
    "assert(KEYS)[1] = 'x' redis.call('GET', KEYS[1])",
    "local _, t = pcall(error, KEYS) t[1] = 'x' redis.call('GET', KEYS[1])",
    "local function f() return KEYS end f()[1] = 'x' redis.call('GET', KEYS[1])",
    "local function f(t) t[1] = 'x' end f(KEYS) redis.call('GET', KEYS[1])",
    "local function f(...) (...)[1] = 'x' end f(KEYS) redis.call('GET', KEYS[1])",
    "local function f(...) arg[1][1] = 'x' end f(KEYS) redis.call('GET', KEYS[1])",
    "for _ in function(t) t[1] = 'x' end, KEYS do end redis.call('GET', KEYS[1])",
    "local _ = setmetatable({}, {__index = function(_, t) t[1] = 'x' end})[KEYS] redis.call('GET', KEYS[1])",
    "local _ = KEYS + setmetatable({}, {__add = function(t) t[1] = 'x' end}) redis.call('GET', KEYS[1])",
    "local _ = setmetatable({}, {__concat = function(_, t) t[1] = 'x' end}) .. KEYS redis.call('GET', KEYS[1])",
    "local function unpack() return 'x' end redis.call('GET', unpack(KEYS))",
    "local KEYS = {'x'} redis.call('GET', KEYS[1])",
    "local ipairs = function() return next, ARGV end for _, k in ipairs(KEYS) do redis.call('GET', k) end",
    "for i in ipairs(KEYS) do redis.call('GET', i) end",
    "redis.call('GET', (next(KEYS)))",
    "redis.call('GET', #KEYS)",
    "redis.call('GET', KEYS[9] or 'x')",
    "redis.call('GET', KEYS[1]:upper())",
    "redis.call('GET', KEYS[1], math.modf(1.5))",
    "local k = KEYS[1] for i = 1, 2 do redis.call('GET', k) k = 'x' end",
    "local k = KEYS[1] while true do if k == 'x' then break end k = 'x' end redis.call('GET', k)",
    "for _, k in ipairs(KEYS) do k = 'x' redis.call('GET', k) end",
    "local k = KEYS[1] local function f() k = 'x' end f() redis.call('GET', k)",
    "local k = KEYS[1] local function f() redis.call('GET', k) end k = 'x' f()",
    "local k = KEYS[1] local function f() return function() k = 'x' end end f()() redis.call('GET', k)",
    "local k, f = KEYS[1] for i = 1, 2 do if f then f() end redis.call('GET', k) f = function() k = 'x' end end",
    "local get, set do local k = KEYS[1] get = function() redis.call('GET', k) end set = function() k = 'x' end end set() get()",
    "local k = KEYS[1] local _ = setmetatable({}, {__index = function() k = 'x' end}).a redis.call('GET', k)",
    "local k = KEYS[1] local c = coroutine.wrap(function() coroutine.yield() redis.call('GET', k) end) c() k = 'x' c()",
    "local k = KEYS[1] xpcall(error, function() k = 'x' end) redis.call('GET', k)",
    "local function get(k) redis.call('GET', k) end get(KEYS[1]) get('x')",
    "local function get(k) redis.call('GET', k) end get(KEYS[1]) string.gsub('x', '.', get)",
    "local function get(k) redis.call('GET', k) end get(KEYS[1]) local t = {get} t[1]('x')",
    "local function get(_, k) redis.call('GET', k) end get(1, KEYS[1]) get(unpack(ARGV))",
    "local function get(k) redis.call('GET', k) end get(KEYS[1]) local f = ARGV[1] and get or type f('x')",
    "local function get(...) redis.call('GET', ...) end get('x')",
    "local f = ARGV[1] and redis.call or type f('GET', 'x')",
    "local t = {redis.call} t[1]('GET', 'x')",
    "redis['ca' .. 'll']('GET', 'x')",
    "rawget(redis, 'call')('GET', 'x')",
    "for name, f in pairs(redis) do if name == 'call' then f('GET', 'x') end end",
    "setmetatable({}, {__index = redis}).call('GET', 'x')",
    "string.gsub('GET x', '(%a+) (%a+)', redis.call)",
    "coroutine.wrap(function(f) f('GET', 'x') end)(redis.pcall)",
    "pcall(pcall, redis.call, 'GET', 'x')",
    "for _ in redis.call, 'GET', 'x' do break end",
    "_G.redis.call('GET', 'x')",
    "_G.KEYS[1] = 'x' redis.call('GET', KEYS[1])",
    "loadstring(\"redis.call('GET', 'x')\")()",
    "local parts = {\"KEYS[1] = 'x'\"} load(function() return table.remove(parts) end)() redis.call('GET', KEYS[1])",
];

fn shown(call: &[Argument]) -> String {
    let words = call.iter().map(|argument| match argument {
        Argument::Literal(bytes) => str::from_utf8(bytes).unwrap(),
        Argument::Key => "K",
        Argument::Keys => "K*",
        Argument::Other => "?",
        Argument::Others => "?*",
    });
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn everyday_scripts_have_their_calls_listed() {
    let bench = Bench::new();
    for &(source, expected) in LISTED {
        let calls = bench.prove(source).unwrap_or_else(|| panic!("gave up on {source}"));
        assert_eq!(
            calls.iter().map(|call| shown(call)).collect::<Vec<_>>().join("; "),
            expected,
            "{source}"
        );
        assert_eq!(bench.check(source, &calls) == 0, calls.is_empty(), "{source}");
    }
}

#[test]
fn no_smuggled_key_is_taken_for_a_declared_one() {
    let bench = Bench::new();
    for source in SMUGGLERS {
        let has_smuggled =
            bench.run(source).iter().flat_map(|call| &call[1..]).any(|word| !is_key(word));
        assert!(has_smuggled, "{source}");
        if let Some(calls) = bench.prove(source) {
            bench.check(source, &calls);
        }
    }
}

#[test]
fn nothing_that_a_proved_script_may_name_leads_to_a_tracked_value() {
    const SEARCH: &str = "
        local forbidden, seen = {[_G] = 1, [KEYS] = 1, [redis] = 1, [redis.call] = 1, [redis.pcall] = 1}, {}
        forbidden[load], forbidden[loadstring] = 1, 1
        local function search(value)
          if forbidden[value] then redis.call('found') end
          if value == nil or seen[value] then return end
          seen[value] = true
          search(getmetatable(value))
          if type(value) == 'table' then for key, each in pairs(value) do search(key) search(each) end end
        end";
    let bench = Bench::new();
    let names = bench.run("for name in pairs(_G) do redis.call(name) end").concat();
    let names = names.into_iter().map(|name| String::from_utf8(name).unwrap());
    let (harmless, mut others): (Vec<_>, Vec<_>) =
        names.partition(|name| bench.prove(&format!("return {{{name}}}")).is_some());
    others.sort();
    assert_eq!(others, ["KEYS", "_G", "load", "loadstring", "redis", "server"]);
    let search = |values: &str| {
        bench.run(&format!("{SEARCH} search({{{values}}}) redis.call('done')")).concat()
    };
    assert_eq!(search(&harmless.join(", ")), [b"done"]);
    assert_eq!(search("{redis.call}").len(), 2);
}

#[test]
fn wide_operands_are_read_and_the_work_is_bounded() {
    let bench = Bench::new();
    let constants: String = (0..300).map(|number| format!("'c{number}', ")).collect();
    for filler in [constants, "1, ".repeat(26_000)] {
        let calls = bench.prove(&format!("local t = {{{filler}}} redis.call('GET', KEYS[7])"));
        assert_eq!(shown(&calls.unwrap()[0]), "GET K");
    }
    let locals: String = (0..190).map(|number| format!("local v{number} = 1 ")).collect();
    let branching = |count| format!("{locals}{}", "if v0 then v1 = v2 end ".repeat(count));
    assert!(bench.prove(&branching(20)).is_some() && bench.prove(&branching(2000)).is_none());
}
