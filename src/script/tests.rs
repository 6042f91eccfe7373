use std::thread;

use super::{Collision, Functions, LoadLimits, ScriptCache, Seat, testing::Parrot};
use crate::resp::{OwnedArgs, Protocol, Reply};

fn in_resp3(write: fn(&mut Reply)) -> Reply {
    let mut reply = Reply::default();
    reply.protocol = Protocol::Resp3;
    write(&mut reply);
    reply
}

fn passed_through_lua(answer: fn(&mut Reply)) -> Vec<u8> {
    let cache = ScriptCache::new(1, Box::new(|_| true));
    let script = cache.keep(b"redis.setresp(3) return redis.call('any')", 0).unwrap();
    let mut host =
        Parrot { answer: Box::new(answer), reply: in_resp3(|_| ()), ..Parrot::default() };
    host.run(&script, Seat::Shared, &[], &[]).unwrap()
}

#[test]
fn every_type_of_resp3_comes_back_as_it_went_in() {
    let answers: [fn(&mut Reply); 8] = [
        Reply::null,
        |reply| reply.boolean(true),
        |reply| reply.boolean(false),
        |reply| reply.double(f64::NEG_INFINITY),
        |reply| reply.double(f64::NAN),
        |reply| reply.big_number(b"123456789012345678901234567890"),
        |reply| reply.verbatim("two\r\nlines"),
        |reply| reply.bulks((0..20_000).map(|number| format!("{number:09}"))),
    ];
    for answer in answers {
        assert_eq!(passed_through_lua(answer), *in_resp3(answer).contiguous());
    }
}

#[test]
fn attributes_are_left_out() {
    let answer = |reply: &mut Reply| {
        reply.attribute(1);
        reply.field("popularity").bulks(["key", "90"]);
        reply.integer(7);
    };
    assert_eq!(passed_through_lua(answer), b":7\r\n");
}

#[test]
fn arguments_and_replies_count_towards_the_memory_limit() {
    let (cache, huge) = (ScriptCache::new(1, Box::new(|_| true)), "x".repeat(9 << 20));
    let failure_of = |source: &str, arg: &str, answer: &dyn Fn(&mut Reply)| {
        let mut host = Parrot { answer: Box::new(answer), ..Parrot::default() };
        let script = cache.keep(source.as_bytes(), 0).unwrap();
        host.run(&script, Seat::Shared, &[], &[arg]).unwrap_err().message
    };
    let hoard = "local t for i = 1, 1e6 do local next = redis.call('any') next[1], t = t, next end";
    for message in [
        failure_of("return 1", &huge, &Reply::ok),
        failure_of("redis.call('any')", "", &|reply| reply.bulk(&huge)),
        failure_of(hoard, "", &|reply| reply.bulks(["a", "b"])),
    ] {
        assert!(message.starts_with("ERR not enough memory"), "{message}");
    }
}

#[test]
fn the_memory_of_functions_is_told_while_one_runs() {
    let (functions, none) = (Functions::default(), OwnedArgs::default());
    let library =
        b"#!lua name=l\nredis.register_function('f', function() return redis.call('any') end)";
    functions.load(library, Collision::Refuse, LoadLimits::default()).unwrap();
    let answer = Box::new(|reply: &mut Reply| {
        let bytes = thread::scope(|scope| scope.spawn(|| functions.lua_bytes()).join().unwrap());
        reply.integer((bytes > 0).into());
    });
    let (mut host, function) =
        (Parrot { answer, ..Parrot::default() }, functions.get(b"f").unwrap());
    function.program.run("f", (none.as_args(), none.as_args()), &mut host, 0).unwrap();
    assert_eq!(*host.reply.contiguous(), *b":1\r\n");
}
