use super::{Host, ScriptCache};
use crate::{
    journal::Targets,
    resp::{Args, OwnedArgs, Protocol, Reply},
};

/// It answers every command in the same way.
struct Parrot {
    answer: fn(&mut Reply),
    reply: Reply,
}

impl Host for Parrot {
    fn call(&mut self, _: Args<'_>, reply: &mut Reply) {
        (self.answer)(reply);
    }

    fn may_call(&self, _: Args<'_>) -> Option<bool> {
        None
    }

    fn send_writes_to(&mut self, _: Targets) {}

    fn poll(&mut self) -> Result<(), &'static str> {
        Ok(())
    }

    fn reply(&mut self) -> &mut Reply {
        &mut self.reply
    }
}

fn in_resp3(write: fn(&mut Reply)) -> Reply {
    let mut reply = Reply::default();
    reply.protocol = Protocol::Resp3;
    write(&mut reply);
    reply
}

fn passed_through_lua(answer: fn(&mut Reply)) -> Vec<u8> {
    let script = ScriptCache::default().keep(b"redis.setresp(3) return redis.call('any')", 0);
    let (mut host, none) = (Parrot { answer, reply: in_resp3(|_| ()) }, OwnedArgs::default());
    script.unwrap().program.run("test", (none.as_args(), none.as_args()), &mut host, 0).unwrap();
    host.reply.contiguous().into_owned()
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
