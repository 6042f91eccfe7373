//! Making data of every kind, and comparing what two servers hold.

use std::collections::BTreeMap;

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
            let kind = ask("TYPE", &[]).text();
            let value = match &*kind {
                "string" => ask("GET", &[]).to_string(),
                "list" => ask("LRANGE", &[b"0", b"-1"]).to_string(),
                "set" => ask("SMEMBERS", &[]).sorted().to_string(),
                "hash" => pairs(&ask("HGETALL", &[]), Value::to_string),
                // Versions spell a score in different ways.
                _ => pairs(&ask("ZRANGE", &[b"0", b"-1", b"WITHSCORES"]), |score| {
                    (score.text().parse::<f64>().unwrap() + 0.0).to_string()
                }),
            };
            contents.insert(
                (db, name.to_string()),
                format!("{kind} {} {value}", ask("PEXPIRETIME", &[])),
            );
        }
    }
    contents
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
/// number and `~` a float. Deadlines lie hours ahead, or have passed.
const WRITES: &str = "SET $s @; SET $s @ EX 9000#; SET $s # KEEPTTL; SET $s @ NX PX 9000000#; SET $s @ XX GET; \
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
    ZUNIONSTORE $z 2 $z $e; ZINTERSTORE ? 2 $z $z AGGREGATE MAX; ZDIFFSTORE $z 2 $z $z";

fn random_word(word: &str, rng: &mut Rng) -> String {
    match word {
        "?" => format!("{}{}", ['s', 'h', 'e', 'l', 'z'][rng.usize(..5)], rng.u32(..30)),
        "@" => match rng.u32(..30) {
            0 => "long\r\n\0".repeat(rng.usize(..300)),
            1..6 => (rng.i64(..) >> rng.u32(..64)).to_string(),
            _ => format!("text{}", rng.u32(..100)),
        },
        "~" => (f64::from(rng.i32(-999..999)) / 7.0).to_string(),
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
        client.send(batch.concat());
        batch.iter().for_each(|_| _ = client.receive());
    }
}
