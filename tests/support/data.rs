//! Making data of every kind, and comparing what two servers hold.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{Client, Value, encode};

/// By database and name: the type, the deadline and the value.
pub type Contents = BTreeMap<(usize, String), String>;

pub fn contents(client: &mut Client) -> Contents {
    let mut contents = Contents::new();
    for db in (0..16).rev() {
        client.check(format!("SELECT {db}"), "OK");
        for name in client.call("KEYS *").items() {
            let mut ask = |command: &str, options: &[&[u8]]| {
                client.call_with(&[&[command.as_bytes(), name.bytes()], options].concat())
            };
            let (kind, deadline) = (ask("TYPE", &[]).text(), ask("PEXPIRETIME", &[]));
            let value = match &*kind {
                "string" => ask("GET", &[]).to_string(),
                "list" => ask("LRANGE", &[b"0", b"-1"]).to_string(),
                "set" => ask("SMEMBERS", &[]).sorted().to_string(),
                "hash" => pairs(&ask("HGETALL", &[]), Value::to_string),
                "stream" => stream(&describe_stream(client, name.bytes())),
                // Versions spell a score in different ways.
                _ => pairs(&ask("ZRANGE", &[b"0", b"-1", b"WITHSCORES"]), |score| {
                    (score.text().parse::<f64>().unwrap() + 0.0).to_string()
                }),
            };
            contents.insert((db, name.to_string()), format!("{kind} {deadline} {value}"));
        }
    }
    contents
}

pub fn describe_stream(client: &mut Client, name: &[u8]) -> Value {
    client.call_with(&[&b"XINFO"[..], b"STREAM", name, b"FULL", b"COUNT", b"0"])
}

/// Leaves out what Redis itself fails to pass to a replica or a rewritten log: consumers that hold
/// nothing, the count of entries read, and pending entries that have left the stream.
fn stream(full: &Value) -> String {
    let entries = full.field("entries").items();
    let ids: BTreeSet<&Value> = entries.iter().map(|entry| &entry.items()[0]).collect();
    let groups = full.field("groups").items().iter().map(|group| {
        let mut pending = group.field("pending").items().to_vec();
        pending.retain(|pending| ids.contains(&pending.items()[0]));
        let [name, last_id] = ["name", "last-delivered-id"].map(|it| group.field(it).clone());
        Value::Array(vec![name, last_id, Value::Array(pending)])
    });
    let fields = ["last-generated-id", "max-deleted-entry-id", "entries-added", "entries"];
    let fields = fields.into_iter().map(|name| full.field(name).clone());
    Value::Array(fields.chain(groups).collect()).to_string()
}

fn pairs(flat: &Value, show: impl Fn(&Value) -> String) -> String {
    let pairs = flat.items().chunks(2).map(|pair| (pair[0].to_string(), show(&pair[1])));
    format!("{:?}", pairs.collect::<BTreeMap<_, _>>())
}

#[track_caller]
pub fn assert_same_data(actual: &Contents, expected: &Contents) {
    for key in actual.keys().chain(expected.keys()) {
        let [actual, expected] =
            [actual, expected].map(|it| it.get(key).map_or("nothing", |value| value));
        assert!(actual == expected, "{key:?} is {actual:.300}\nand not {expected:.300}");
    }
}

/// A `$` and a letter is a key that mostly has that type, `?` any key, `@` some text, `#` a small
/// number, `%` a tiny one and `~` a float. Deadlines lie hours ahead, or have passed.
pub const WRITES: &str = "SET $s @; SET $s @ EX 9000#; SET $s # KEEPTTL; SET $s @ NX PX 9000000#; SET $s @ XX GET; \
    SET $s @ PXAT 1; SETEX $s 9000# @; PSETEX $s 9000000# @; SETNX $s #; GETSET $s #; GETDEL $s; GETEX $s EX 9000#; \
    GETEX $s PERSIST; MSET $s @ $s #; MSETNX $s @ $s @; APPEND $s @; SETRANGE $s # @; INCR $s; DECRBY $s #; \
    INCRBYFLOAT $s ~; DEL ? ?; UNLINK ?; RENAME ? ?; RENAMENX ? ?; COPY ? ? REPLACE; COPY ? ? DB 2; MOVE ? 1; \
    EXPIRE ? 9000#; PEXPIRE ? 9000000# GT; EXPIRE ? -1; EXPIREAT ? 900000000#; PERSIST ?; SELECT 0; SELECT 0; SELECT 1; \
    HSET $h @ @ @ #; HSETNX $h @ ~; HMSET $h # #; HDEL $h @ #; HINCRBY $h # #; HINCRBYFLOAT $h # ~; \
    SADD $e # # #; SADD $e @ @; SREM $e # @; SPOP $e; SPOP $e 3; SMOVE $e $e #; SUNIONSTORE $e $e $e; \
    SINTERSTORE ? $e $e; SDIFFSTORE $e $e $e; LPUSH $l @ #; RPUSH $l @ @ @; RPUSHX $l @; LPOP $l; RPOP $l 2; \
    LSET $l -1 @; LINSERT $l BEFORE # @; LREM $l 1 #; LTRIM $l 1 -2; LMOVE $l $l LEFT RIGHT; RPOPLPUSH $l $l; \
    LMPOP 2 $l $l LEFT COUNT 2; ZADD $z ~ @ # #; ZADD $z GT ~ #; ZINCRBY $z ~ #; ZREM $z #; ZPOPMIN $z; \
    ZMPOP 1 $z MAX; ZREMRANGEBYSCORE $z # 9; ZREMRANGEBYRANK $z 3 4; ZRANGESTORE $z $z 0 #; \
    ZUNIONSTORE $z 2 $z $e; ZINTERSTORE ? 2 $z $z AGGREGATE MAX; ZDIFFSTORE $z 2 $z $z; \
    XADD x% 1-* f @; XADD x% 1-* f # g @; XADD x% 1-* @ @; XADD $x * f @; XADD x% MAXLEN # 1-* f @; \
    XADD $x NOMKSTREAM MINID about 1-# LIMIT 900 * f @; XTRIM x% MINID 1-%; XTRIM $x MAXLEN about %; XDEL x% 1-% 1-#; \
    XSETID $x 1-# ENTRIESADDED #; XGROUP CREATE x% g% 0 MKSTREAM; XGROUP CREATE x% g 0; XGROUP SETID x% g 1-%; \
    XGROUP DESTROY x% g%; XGROUP CREATECONSUMER x% g c%; XGROUP DELCONSUMER x% g c%; \
    XREADGROUP GROUP g c% COUNT 3 STREAMS x% >; XREADGROUP GROUP g% c% NOACK STREAMS x% >; XACK x% g 1-% 1-#; \
    XCLAIM x% g c% 0 1-% 1-# IDLE # FORCE; XAUTOCLAIM x% g c% 0 1-% COUNT 2";

pub fn random_word(word: &str, rng: &mut Rng) -> String {
    match word {
        "?" => format!("{}{}", ['s', 'h', 'e', 'l', 'z', 'x'][rng.usize(..6)], rng.u32(..30)),
        "@" => match rng.u32(..30) {
            0 => "long\r\n\0".repeat(rng.usize(..300)),
            1..6 => (rng.i64(..) >> rng.u32(..64)).to_string(),
            _ => format!("text{}", rng.u32(..100)),
        },
        "~" => (f64::from(rng.i32(-999..999)) / 7.0).to_string(),
        "(~" => format!("({}", random_word("~", rng)),
        "about" => "~".to_owned(),
        _ if word.contains('%') => word.replace('%', &rng.u32(..4).to_string()),
        _ if word.starts_with('$') => format!("{}{}", &word[1..], rng.u32(..30)),
        _ => word.replace('#', &rng.u32(..40).to_string()),
    }
}

/// Runs `count` writes of every kind that Redis 7.0 has. Some fail, as they would anywhere.
pub fn write_at_random(client: &mut Client, rng: &mut Rng, count: usize) {
    let forms: Vec<&str> = WRITES.split("; ").collect();
    for _ in 0..count.div_ceil(20) {
        let mut batch: Vec<Vec<u8>> = (0..20)
            .map(|_| {
                let words = forms[rng.usize(..forms.len())].split(' ');
                encode(&words.map(|word| random_word(word, rng)).collect::<Vec<_>>())
            })
            .collect();
        batch.insert(rng.usize(..10), encode(&["MULTI"]));
        batch.insert(rng.usize(10..15), encode(&["EXEC"]));
        if rng.u32(..10) == 0 {
            let (command, key) =
                [("SADD", "$e"), ("HSET", "$h"), ("RPUSH", "$l"), ("ZADD", "$z")][rng.usize(..4)];
            let mut args = vec![command.to_owned(), random_word(key, rng)];
            args.extend((0..1400).map(|_| rng.u32(..5000).to_string()));
            batch.push(encode(&args));
        }
        if rng.u32(..30) == 0 {
            let key = random_word("x%", rng);
            let add = |_| encode(&["XADD", &key, "1-*", "f", &random_word("@", rng)]);
            batch.extend((0..150).map(add));
        }
        client.send(batch.concat());
        batch.iter().for_each(|_| _ = client.receive());
    }
}
