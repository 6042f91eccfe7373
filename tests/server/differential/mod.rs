//! Random requests, bad ones among them, must get the replies that Redis 7.2 gives.

mod waits;

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::support::*;

/// In the notation of [`WRITES`].
const MORE: &str = "GET ?; MGET ? ?; STRLEN $s; GETRANGE $s # -#; SUBSTR $s -# #; LCS $s $s; LCS $s $s IDX MINMATCHLEN % WITHMATCHLEN; \
    TYPE ?; EXISTS ? ?; TOUCH ?; PEXPIRETIME ?; EXPIRETIME ?; SET $s @ EXAT 900000000#; GETEX $s PXAT 900000000000#; \
    PEXPIREAT ? 900000000000# LT; EXPIREAT ? 900000000# NX; DECR $s; INCRBY $s -#; SWAPDB 0 1; \
    SETBIT $s # 1; GETBIT $s #; BITCOUNT $s; BITCOUNT $s # -% BIT; BITPOS $s 1 %; BITPOS $s 0 % -% BYTE; BITOP XOR $s $s $s; \
    BITOP NOT $s $s; BITFIELD $s SET i1% # -# OVERFLOW SAT INCRBY u8 % 9# GET u4 #; BITFIELD_RO $s GET i8 #; \
    PFADD p% @ @; PFCOUNT p%; PFCOUNT p% p%; PFMERGE p% p%; \
    HGET $h #; HMGET $h # @; HLEN $h; HSTRLEN $h #; HEXISTS $h #; HGETALL $h; HKEYS $h; HVALS $h; \
    SCARD $e; SISMEMBER $e #; SMISMEMBER $e # @; SMEMBERS $e; SINTER $e $e; SUNION $e $e; SDIFF $e $e; SINTERCARD 2 $e $e LIMIT %; \
    LLEN $l; LRANGE $l -# #; LINDEX $l -%; LPOS $l # RANK -1% COUNT % MAXLEN #; LPUSHX $l #; SORT $l ALPHA DESC LIMIT % #; \
    SORT_RO $e ALPHA; SORT $z ALPHA STORE $l; SORT $l BY nosort GET s* GET h*->1; \
    ZCARD $z; ZSCORE $z #; ZMSCORE $z # @; ZRANK $z # WITHSCORE; ZREVRANK $z #; ZCOUNT $z (~ ~; ZRANGE $z -# # WITHSCORES; \
    ZRANGE $z ~ (~ BYSCORE REV LIMIT % #; ZREVRANGE $z % #; ZRANGEBYSCORE $z -inf # WITHSCORES; ZREVRANGEBYSCORE $z # ~ LIMIT 1 %; \
    ZADD $z XX CH INCR ~ #; ZUNION 2 $z $z WEIGHTS % ~ WITHSCORES; ZINTER 2 $z $e AGGREGATE MIN; ZDIFF 2 $z $z; ZINTERCARD 2 $z $z; \
    ZPOPMAX $z %; ZADD y% 0 # 0 @; ZRANGEBYLEX y% [# +; ZLEXCOUNT y% - (#; ZREVRANGEBYLEX y% + [# LIMIT % %; ZREMRANGEBYLEX y% [# (#; \
    GEOADD g% # -# m#; GEODIST g% m# m# km; GEOHASH g% m#; GEOSEARCH g% FROMLONLAT # -# BYRADIUS #00 km ASC WITHDIST WITHHASH; \
    GEOSEARCH g% FROMMEMBER m# BYBOX 1#00 1#00 mi DESC COUNT 1% WITHDIST; GEOSEARCHSTORE $z g% FROMLONLAT # -# BYRADIUS 1#00 km; \
    XLEN x%; XRANGE x% (1-% + COUNT #; XREVRANGE x% 1-# -; XREAD COUNT % STREAMS x% x% 1-# 0; XPENDING x% g; \
    EXEC; DISCARD; UNWATCH; ECHO @; PING";

/// What these do depends on the time, on chance or on how a stream is stored.
const UNREPEATABLE: [&str; 12] = [
    "SPOP",
    " EX ",
    " PX ",
    "SETEX",
    "EXPIRE ",
    " * ",
    "about",
    "XCLAIM",
    "XAUTOCLAIM",
    "XSETID",
    "INCRBYFLOAT",
    "PXAT 1",
];
const UNORDERED: [&str; 7] = ["SMEMBERS", "SINTER", "SUNION", "SDIFF", "HGETALL", "HKEYS", "HVALS"];
const JUNK: [&str; 14] = [
    "",
    "0",
    "-1",
    "1.5",
    "abc",
    "9223372036854775807",
    "-9223372036854775808",
    "99999999999999999999",
    "nan",
    "inf",
    "(",
    "NX",
    "COUNT",
    "+",
];

pub fn forms() -> Vec<&'static str> {
    let is_repeatable = |form: &&str| !UNREPEATABLE.iter().any(|word| form.contains(word));
    WRITES.split("; ").chain(MORE.split("; ")).filter(is_repeatable).collect()
}

fn request(form: &str, rng: &mut Rng) -> Vec<String> {
    let mut words: Vec<String> = form.split(' ').map(|word| random_word(word, rng)).collect();
    let (at, junk) = (rng.usize(1..=words.len()), JUNK[rng.usize(..JUNK.len())].to_owned());
    match rng.u8(..16) {
        // A range of names means nothing once the scores differ.
        _ if form.starts_with("ZADD y") => {}
        0 => words.insert(at, junk),
        1 => words.truncate(at),
        2 | 3 if at < words.len() => words[at] = junk,
        4 if at < words.len() => words[at] = random_word("?", rng),
        _ => {}
    }
    words
}

/// docs/compatibility.md lists these.
fn is_as_in_a_later_version(request: &[String], ours: &str, theirs: &str) -> bool {
    let has = |word: &str| request.iter().any(|it| it == word);
    match &*request[0] {
        "BITCOUNT" if request.len() == 3 && theirs.contains("-ERR syntax") => true,
        "BITCOUNT" | "BITPOS" => {
            ours.contains("-ERR")
                && ["0]", "-1]", "-ERR", "-WRONGTYPE"].iter().any(|it| theirs.contains(it))
        }
        "LREM" | "LSET" | "LINDEX" => has("9223372036854775807") || has("-9223372036854775808"),
        "XREAD" => has("+"),
        _ => false,
    }
}

/// Versions spell some numbers differently.
fn normalized(value: Value) -> Value {
    let all = |items: Vec<Value>| items.into_iter().map(normalized).collect();
    match value {
        Value::Array(items) => Value::Array(all(items)),
        Value::Double(text) => Value::Double(format!("{:?}", text.parse::<f64>().unwrap() + 0.0)),
        Value::Map(items) => {
            let mut pairs: Vec<_> =
                items.chunks(2).map(|pair| Value::Array(all(pair.to_vec()))).collect();
            pairs.sort();
            Value::Map(pairs)
        }
        other => other,
    }
}

#[test]
#[ignore = "needs Redis 7.2 in REDIS_7_SERVER"]
fn random_requests_get_the_replies_of_redis() {
    let (forms, mut differing) = (forms(), BTreeMap::new());
    for (seed, protocol, shards) in [(1, 2, 1), (2, 3, 4), (3, 2, 4)] {
        let settings = "--save '' --proto-max-bulk-len 1mb --hash-max-listpack-entries 8 --zset-max-listpack-entries 8";
        let ours = Process::start(Process::KEYSWEEP, &format!("{settings} --shards {shards}"));
        let theirs = Process::start(&path_from("REDIS_7_SERVER"), settings);
        let (mut clients, mut rng) = ([ours.client(), theirs.client()], Rng::with_seed(seed));
        clients.iter_mut().for_each(|client| _ = client.call(format!("HELLO {protocol}")));
        for _ in 0..40_000 {
            let mut requests = vec![request(forms[rng.usize(..forms.len())], &mut rng)];
            let is_unordered = UNORDERED.contains(&&*requests[0][0]);
            if !is_unordered && rng.u8(..20) == 0 {
                let watch = request("WATCH ?", &mut rng);
                requests = vec![
                    watch,
                    vec!["MULTI".to_owned()],
                    requests.remove(0),
                    vec!["EXEC".to_owned()],
                ];
            }
            let [got, expected] = clients.each_mut().map(|client| {
                let replies = requests.iter().map(|words| normalized(client.call_with(words)));
                Value::Array(
                    replies.map(|it| if is_unordered { it.sorted() } else { it }).collect(),
                )
                .to_string()
            });
            if got != expected {
                let request = &requests[requests.len() / 2];
                if !is_as_in_a_later_version(request, &got, &expected) {
                    let shown = format!(
                        "{:.200}\n  got {got:.200}\n  not {expected:.200}",
                        format!("{requests:?}")
                    );
                    differing.entry(request[0].clone()).or_insert(shown);
                }
                clients.iter_mut().for_each(|client| client.check("FLUSHALL", "OK"));
            }
        }
        // A stream's pending entries tell when they were delivered.
        let [ours, theirs] = [&ours, &theirs].map(|server| {
            let mut contents = contents(&mut server.client());
            contents.retain(|_, value| !value.starts_with("stream") && !value.contains("HYLL"));
            contents
        });
        assert_same_data(&ours, &theirs);
    }
    assert!(differing.is_empty(), "{}", Vec::from_iter(differing.into_values()).join("\n"));
}
