use std::{
    sync::{Barrier, mpsc},
    thread,
};

use super::{ScriptCache, Seat};
use crate::script::{Argument, ScriptFlags, sha::sha_of, testing::Parrot};

const SEATS: [Seat; 3] = [Seat::Loop(0), Seat::Loop(1), Seat::Shared];

/// For two loops. Its judge takes the first argument of every command for its one key.
fn cache() -> ScriptCache {
    ScriptCache::new(2, Box::new(|call| matches!(call, [Argument::Literal(_), Argument::Key, ..])))
}

fn eval(cache: &ScriptCache, seat: Seat, source: &str) -> String {
    let at = if let Seat::Loop(at) = seat { at } else { 0 };
    let script = cache.get_or_compile(at, source.as_bytes(), 0).unwrap();
    let reply = Parrot::default().run(&script, seat, &[], &[]);
    reply.map_or_else(|failure| failure.message, |reply| String::from_utf8(reply).unwrap())
}

fn numbered(number: usize) -> Vec<u8> {
    format!("return {number}").into_bytes()
}

/// Does `work` while a script on loop 0 is in the middle of a command. Returns the script's reply.
fn while_running(cache: &ScriptCache, source: &str, work: impl FnOnce()) -> Vec<u8> {
    let script = cache.get_or_compile(0, source.as_bytes(), 0).unwrap();
    let ((started, has_started), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let running = scope.spawn(move || {
            let answer = Box::new(|reply: &mut crate::resp::Reply| {
                started.send(()).unwrap();
                may_go_on.recv().unwrap_err();
                reply.ok();
            });
            Parrot { answer, ..Parrot::default() }.run(&script, Seat::Loop(0), &[], &[]).unwrap()
        });
        has_started.recv().unwrap();
        let go_on = go_on;
        work();
        drop(go_on);
        running.join().unwrap()
    })
}

#[test]
fn facts_are_known_before_a_script_is_cached() {
    let (cache, source) = (cache(), b"#!lua flags=no-writes\nreturn redis.call('GET', KEYS[1])");
    let facts = cache.facts_of_source(0, source);
    assert!(facts.is_proved && facts.flags.unwrap().contains(ScriptFlags::NO_WRITES));
    assert!(
        cache.peek(&sha_of(source)).is_none() && cache.facts_of_sha(0, &sha_of(source)).is_none()
    );
    assert!(!cache.get_or_compile(0, b"return redis.call('GET', 'k')", 0).unwrap().facts.is_proved);
    assert!(cache.get_or_compile(0, source, 0).unwrap().facts.is_proved);
    assert!(cache.facts_of_sha(1, &sha_of(source).to_ascii_uppercase()).unwrap().is_proved);
    assert_eq!((cache.report().scripts, cache.report().lua_bytes), (2, 0));
}

#[test]
fn a_script_that_is_long_is_open_and_one_that_is_wrong_is_refused() {
    let (cache, long) = (cache(), format!("{}return 1", " ".repeat(70_000)));
    assert!(!cache.facts_of_source(0, long.as_bytes()).is_proved);
    assert!(!cache.keep(long.as_bytes(), 0).unwrap().facts.is_proved);
    for (source, message) in [
        (
            "return (",
            "Error compiling script (new function): user_script:1: unexpected symbol near '<eof>'",
        ),
        ("#!js\nreturn 1", "Unexpected engine in script shebang: #!js"),
    ] {
        assert!(!cache.facts_of_source(0, source.as_bytes()).is_proved);
        assert_eq!(cache.get_or_compile(0, source.as_bytes(), 0).err().unwrap(), message);
        assert_eq!(cache.keep(source.as_bytes(), 0).err().unwrap(), message);
    }
    assert_eq!(cache.report().scripts, 1);
}

#[test]
fn the_code_of_all_the_scripts_is_held_to_the_memory_limit() {
    let cache = cache();
    let keep = |number| {
        cache.keep(format!("return '{}', {number}", "x".repeat(100_000)).as_bytes(), 1 << 20)
    };
    assert_eq!((0..20).filter(|&number| keep(number).is_ok()).count(), 10);
    assert!(keep(20).err().unwrap().ends_with("not enough memory"));
}

#[test]
fn scripts_are_evicted_in_the_order_of_their_last_use() {
    let (cache, mut random, mut model) = (cache(), fastrand::Rng::with_seed(1), Vec::new());
    let kept = cache.get_or_compile(1, b"return 'kept'", 0).unwrap();
    cache.keep(&kept.source, 0).unwrap();
    let (mut at, mut evicted) = (0, 0);
    for _ in 0..20_000 {
        let number = random.usize(..560);
        let (source, sha) = (numbered(number), sha_of(&numbered(number)));
        let place = model.iter().position(|&known| known == number);
        assert_eq!(cache.facts_of_sha(random.usize(..2), &sha).is_some(), place.is_some());
        match place {
            Some(_) if random.bool() => continue,
            Some(place) => _ = model.remove(place),
            // The order between loops is only known across an addition.
            None => at = random.usize(..2),
        }
        if place.is_none() || random.bool() {
            cache.get_or_compile(at, &source, 0).unwrap();
        } else {
            cache.get(at, &sha).unwrap();
        }
        model.push(number);
        if model.len() > 500 {
            model.remove(0);
            evicted += 1;
        }
    }
    assert!(evicted > 1000 && cache.get(0, &kept.sha).is_some());
    assert_eq!((cache.report().scripts, cache.report().evicted), (501, evicted));
}

#[test]
fn a_known_script_needs_neither_the_catalog_nor_another_loop() {
    let (cache, sha) = (cache(), sha_of(b"return 1"));
    eval(&cache, Seat::Loop(0), "return 1");
    let _held = (cache.catalog.lock(), cache.fronts[1].lock());
    assert!(
        cache.facts_of_source(0, b"return 1").is_proved
            && cache.free_seat(0) == Some(Seat::Loop(0))
    );
    assert!(cache.facts_of_sha(0, &sha).is_some() && cache.get(0, &sha).is_some());
    assert_eq!(eval(&cache, Seat::Loop(0), "return 1"), ":1\r\n");
}

#[test]
fn a_running_script_holds_up_nothing_but_its_own_seat() {
    let cache = cache();
    let reply = while_running(&cache, "redis.call('any') return 7", || {
        assert_eq!([0, 1].map(|at| cache.free_seat(at)), [Some(Seat::Loop(1)); 2]);
        assert!(cache.facts_of_source(0, b"return 2").is_proved);
        assert_eq!(eval(&cache, Seat::Shared, "return 2"), ":2\r\n");
        assert_eq!(eval(&cache, Seat::Loop(1), "return 2"), ":2\r\n");
        let kept = cache.keep(b"return 3", 0).unwrap();
        assert!(cache.report().lua_bytes > 0);

        let mut polls_left = 0..3;
        let on_poll = Box::new(move || polls_left.next().map(drop).ok_or("killed"));
        let waited = Parrot { on_poll, ..Parrot::default() }.run(&kept, Seat::Loop(0), &[], &[]);
        assert_eq!(waited.unwrap_err().message, "ERR killed");

        cache.flush();
        assert!(
            cache.free_seat(0) == Some(Seat::Loop(0))
                && cache.get(1, &sha_of(b"return 2")).is_none()
        );
        assert_eq!((cache.report().scripts, cache.report().lua_bytes), (0, 0));
    });
    assert_eq!(reply, b":7\r\n");
}

#[test]
fn a_script_that_waits_for_its_seat_runs_once_that_is_free() {
    let (cache, (polled, has_polled)) = (cache(), mpsc::channel());
    let script = cache.keep(b"return 2", 0).unwrap();
    let mut waiting = None;
    while_running(&cache, "redis.call('any')", || {
        waiting = Some(thread::spawn(move || {
            let on_poll = Box::new(|| polled.send(()).or(Err("nobody listens")));
            Parrot { on_poll, ..Parrot::default() }.run(&script, Seat::Loop(0), &[], &[])
        }));
        has_polled.recv().unwrap();
    });
    assert_eq!(waiting.unwrap().join().unwrap().unwrap(), b":2\r\n");
}

#[test]
fn the_settings_of_cjson_hold_on_every_seat_until_a_flush() {
    const READ: &str = "return cjson.encode_number_precision() * 10000 + cjson.encode_max_depth()";
    let cache = cache();
    let slow = "cjson.encode_max_depth(5) redis.call('any') return cjson.encode_number_precision()";
    let reply = while_running(&cache, slow, || {
        eval(&cache, Seat::Loop(1), "cjson.encode_number_precision(3) error('late')");
        assert_eq!(eval(&cache, Seat::Shared, READ), ":31000\r\n");
    });
    assert_eq!(reply, b":14\r\n");
    assert_eq!(SEATS.map(|seat| eval(&cache, seat, READ)), [":30005\r\n"; 3]);
    cache.flush();
    assert_eq!(SEATS.map(|seat| eval(&cache, seat, READ)), [":141000\r\n"; 3]);
}

#[test]
fn the_memory_limit_holds_on_every_seat() {
    let cache = cache();
    for seat in SEATS {
        assert_eq!(eval(&cache, seat, "return #('x'):rep(2^24)"), "ERR not enough memory");
        assert_eq!(eval(&cache, seat, "return #('x'):rep(2^20)"), ":1048576\r\n");
    }
}

#[test]
fn flushes_and_evictions_leave_nothing_in_a_front() {
    let (cache, start) = (&cache(), &Barrier::new(2));
    thread::scope(|scope| {
        for at in 0..2 {
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(at as u64);
                start.wait();
                for round in 1..4000 {
                    let number = random.usize(..800);
                    let reply = eval(cache, Seat::Loop(at), &format!("return {number}"));
                    assert_eq!(reply, format!(":{number}\r\n"));
                    if round % 1500 == 0 {
                        cache.flush();
                    }
                }
            });
        }
    });
    for sha in (0..800).map(|number| sha_of(&numbered(number))) {
        let is_cached = cache.peek(&sha).is_some();
        assert_eq!([0, 1].map(|at| cache.get(at, &sha).is_some()), [is_cached; 2]);
    }
}
