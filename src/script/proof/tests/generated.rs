//! Random scripts, which pass keys, tables and functions around in every way that Lua has.

use fastrand::Rng;

use super::{Argument, Bench};

const SCRIPTS: u64 = 1000;
const MAX_DEPTH: usize = 4;

/// In a rule, `$` and a letter stand for a draw from that letter's rules. Each variable starts with one
/// kind of value and mostly keeps to it, so that scripts get far before they fail.
const PROLOGUE: &str = "local fuel, a, b, t, u, c = 20, KEYS[1], KEYS[2], KEYS, {'x'}, redis.call
    local function f(a, b) $G $S end local function g(...) $G $S end";

/// With how many of them, from the first, are drawn from at the greatest depth.
#[rustfmt::skip]
fn rules(letter: char) -> (usize, &'static [&'static str]) {
    match letter {
        // Statements
        'S' => (4, &[
            "$C('GET', $V);", "$C('DEL', $V, $M);", "$N = $V;", "$N = KEYS[1];",
            "$S $S", "$S $S", "$S $S $S", "local $N = $V; $S", "local a, b = $M; $S", "a, b = b, a;",
            "$F($V, $M);", "$F($M);", "pcall($F, $V);", "pcall($C, 'GET', $M);", "$R",
            "if $B then $S else $S end", "if $B then $S end", "do $S end", "if $B then return $M end",
            "for i = 1, 2 do $S end", "for i = 1, 3 do $S if $B then break end $S end",
            "for _, $N in ipairs($T) do $S end", "for a, b in pairs($T) do $S end",
            "do local n = 0 repeat local $N = $V; $S n = n + 1 until n > 1 end",
            "local function f(a, b) $G $S end $S f($V);", "local function g(b, ...) $G $S $C('GET', ...) end g($M);",
            "u.f = function(a) $G $S end;", "if u.f then u.f($V) end", "string.gsub('x', '.', $F);",
            "do local co = coroutine.wrap(function(a) $G $S coroutine.yield() $S end) co($V) $S co() end",
            "local _ = setmetatable({}, {__index = function(_, b) $G $S end})[$V];",
        ]),
        // Those that mostly end the proof
        'R' => (8, &[
            "$T[1] = $V;", "t = $T;", "u = $T;", "c = $F;", "f = $F;", "g = $C;", "rawset($T, 1, $V);",
            "$F($T);", "u[1] = $T; u[1][1] = 'x';", "(function(t) $G $S t[1] = 'x' end)($T);",
            "(function(c) $G $S end)($C);", "(function(f) $G $S f('x') end)($F);",
        ]),
        'V' => (8, &[
            "a", "b", "a", "b", "KEYS[1]", "t[2]", "'x'", "ARGV[3]",
            "$T[1]", "$T[#$T]", "7", "nil", "($B and $V or $V)", "($V or $V)", "(select(2, 0, $M))", "tostring($V)",
        ]),
        // Any number of values
        'M' => (2, &[
            "$V", "unpack(KEYS)", "$V", "$V, $V", "unpack($T)", "unpack($T, 2)", "next($T)", "$C('GET', $V)",
            "select(2, $V, $M)", "(function() return $M end)()",
        ]),
        'B' => (4, &["a == b", "a ~= 'x'", "ARGV[1]", "ARGV[9]", "not $V", "($B and $B)", "($B or $B)"]),
        'T' => (5, &["KEYS", "t", "t", "u", "ARGV", "({$M})"]),
        'C' => (3, &["redis.call", "server.pcall", "c"]),
        'F' => (2, &["f", "tostring", "(function(a, b) $G $S end)", "(function() $G $S end)"]),
        // It bounds recursion.
        'G' => (1, &["fuel = fuel - 1 if fuel < 0 then return end"]),
        'N' => (2, &["a", "b"]),
        _ => unreachable!("there is no rule for {letter}"),
    }
}

fn expand(rule: &str, depth: usize, random: &mut Rng, script: &mut String) {
    let mut letters = rule.chars();
    while let Some(letter) = letters.next() {
        if letter == '$' {
            let (shallow, rules) = rules(letters.next().unwrap());
            let choices = if depth >= MAX_DEPTH { shallow } else { rules.len() };
            expand(rules[random.usize(..choices)], depth + 1, random, script);
        } else {
            script.push(letter);
        }
    }
}

#[test]
fn every_call_that_a_random_script_makes_is_listed() {
    let (bench, mut given_up, mut only_keys, mut calls) = (Bench::new(), 0, 0, 0);
    for seed in 0..SCRIPTS {
        let (mut script, random) = (format!("-- seed {seed}\n"), &mut Rng::with_seed(seed));
        expand(PROLOGUE, 2, random, &mut script);
        expand(" $S $S $S redis.call('LAST', a, b, KEYS[1])", 0, random, &mut script);
        let Some(listed) = bench.prove(&script) else {
            given_up += 1;
            continue;
        };
        calls += bench.check(&script, &listed);
        only_keys += u64::from(listed.iter().all(|call| call.get(1) == Some(&Argument::Key)));
    }
    println!("{given_up} given up, {only_keys} only keys, {calls} calls");
    assert!(given_up > SCRIPTS / 100 && only_keys > SCRIPTS / 20 && calls as u64 > SCRIPTS);
}
