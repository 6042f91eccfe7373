//! DEBUG PROTOCOL. Client libraries' tests expect these very values.

use super::super::prelude::*;
use crate::resp::Protocol;

pub fn sample(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (is_resp3, reply) = (cx.reply.protocol == Protocol::Resp3, &mut *cx.reply);
    let count_to_three = |reply: &mut Reply| (0..3).for_each(|number| reply.count(number));
    match &*Keyword::new(&args[0]) {
        b"STRING" => reply.bulk("Hello World"),
        b"INTEGER" => reply.integer(12345),
        b"DOUBLE" => reply.double(3141.0 / 1000.0),
        b"BIGNUM" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"NULL" => reply.null(),
        b"TRUE" => reply.boolean(true),
        b"FALSE" => reply.boolean(false),
        b"VERBATIM" => reply.verbatim("This is a verbatim\nstring"),
        b"ARRAY" => {
            reply.array(3);
            count_to_three(reply);
        }
        b"SET" => {
            reply.set(3);
            count_to_three(reply);
        }
        b"MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.count(number);
                reply.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if is_resp3 {
                reply.attribute(1);
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"PUSH" if is_resp3 && cx.nesting == Nesting::None => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.field("server-cpu-usage").integer(42);
        }
        b"PUSH" => return Err(Error::other("RESP2 is not supported by this command")),
        _ => {
            return Err(Error::other(
                "Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
