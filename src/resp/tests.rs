use bytes::Bytes;
use proptest::{collection::vec, prelude::*, sample::select};
use redis_protocol::resp2::{decode::decode, types::OwnedFrame};

use super::*;
use crate::testing::seeded_cases;

const LIMITS: Limits =
    Limits { max_bulk_bytes: 1 << 20, max_request_bytes: 1 << 21, authenticated: true };

type Words = Vec<Vec<u8>>;

/// Parses `input` as if it arrived `step` bytes at a time.
fn parse_in_steps(input: &[u8], step: usize, limits: Limits) -> Result<Vec<Words>, ProtocolError> {
    let mut parser = Parser::default();
    let mut requests = Vec::new();
    let mut start = 0;
    for end in (0..input.len()).step_by(step).map(|at| input.len().min(at + step)) {
        while let Some(request) = parser.parse(&input[start..end], limits)? {
            requests.push(request.args.iter().map(<[u8]>::to_vec).collect());
            start += request.len;
        }
    }
    Ok(requests)
}

fn encode(words: &Words) -> Vec<u8> {
    let mut reply = Reply::default();
    reply.bulks(words);
    bytes_of(&reply)
}

fn bytes_of(reply: &Reply) -> Vec<u8> {
    reply.slices().flat_map(|slice| slice.to_vec()).collect()
}

#[test]
fn inline_commands_follow_the_quoting_rules() {
    let cases: &[(&str, &[&str])] = &[
        ("  SET\ta  b \r\n", &["SET", "a", "b"]),
        ("\r\n", &[]),
        ("\"\" ''\n", &["", ""]),
        (concat!(r#"a"b c" "\x41\n\"\xZ" 'it\'s \n'"#, "\n"), &["ab c", "A\n\"xZ", r"it's \n"]),
    ];
    for (line, words) in cases {
        let expected: Words = words.iter().map(|word| word.as_bytes().to_vec()).collect();
        assert_eq!(parse_in_steps(line.as_bytes(), 1, LIMITS), Ok(vec![expected]), "{line:?}");
    }
}

#[test]
fn broken_framing_is_named() {
    let long = "1".repeat(70_000);
    let half_of_the_limit = format!("${}\r\n{}\r\n", 1 << 20, "x".repeat(1 << 20));
    let cases = [
        ("*x\r\n", ProtocolError::ArgumentCount),
        ("*2147483648\r\n", ProtocolError::ArgumentCount),
        ("*1\n", ProtocolError::ArgumentCount),
        ("*1\r\n:1\r\n", ProtocolError::NotBulk(b':')),
        ("*1\r\n$-1\r\n", ProtocolError::BulkLength),
        ("*1\r\n$1048577\r\n", ProtocolError::BulkLength),
        ("*1\r\n$1\r\nab\r\n", ProtocolError::UnterminatedBulk),
        ("GET \"a\r\n", ProtocolError::UnbalancedQuotes),
        ("GET 'a'b\r\n", ProtocolError::UnbalancedQuotes),
        (&long, ProtocolError::LongInline),
        (&format!("*{long}"), ProtocolError::LongArgumentCount),
        (&format!("*1\r\n${long}"), ProtocolError::LongBulkLength),
        ("*999999\r\n", ProtocolError::ArgumentCount),
        (&format!("*9\r\n{}", half_of_the_limit.repeat(2)), ProtocolError::LongRequest),
    ];
    for (input, error) in cases {
        assert_eq!(parse_in_steps(input.as_bytes(), 7, LIMITS), Err(error));
    }
}

#[test]
fn requests_before_auth_must_be_small() {
    let parse = |input| parse_in_steps(input, 1, Limits { authenticated: false, ..LIMITS });
    assert_eq!(parse(b"*10\r\n$16384\r\n"), Ok(vec![]));
    assert_eq!(parse(b"*11\r\n"), Err(ProtocolError::ArgumentCountBeforeAuth));
    assert_eq!(parse(b"*1\r\n$16385\r\n"), Err(ProtocolError::BulkLengthBeforeAuth));
}

/// Starting over for each byte would take some 10^11 steps.
#[test]
fn a_request_that_arrives_bytewise_costs_linear_time() {
    let words = vec![b"x".to_vec(); 250_000];
    let limits = Limits { max_request_bytes: 1 << 23, ..LIMITS };
    assert_eq!(parse_in_steps(&encode(&words), 1, limits), Ok(vec![words]));
}

#[test]
fn an_error_stays_on_one_line() {
    let mut reply = Reply::default();
    reply.error("ERR a\r\n+OK");
    assert_eq!(bytes_of(&reply), b"-ERR a  +OK\r\n");
}

proptest! {
    #![proptest_config(seeded_cases(500))]

    #[test]
    fn requests_parse_as_redis_protocol_decodes_them(
        requests in vec(vec(vec(select(&b"\r\n*$01a\xff"[..]), 0..120), 0..12), 1..5),
        step in 1..200usize,
    ) {
        let input: Vec<u8> = requests.iter().flat_map(encode).collect();
        let mut rest = &input[..];
        for words in parse_in_steps(&input, step, LIMITS).unwrap() {
            let (frame, len) = decode(rest).unwrap().unwrap();
            prop_assert_eq!(frame, OwnedFrame::Array(words.into_iter().map(OwnedFrame::BulkString).collect()));
            rest = &rest[len..];
        }
        prop_assert!(rest.is_empty());
    }

    #[test]
    fn noise_parses_alike_however_it_is_cut(
        parts in vec(select(&["*", "$", "1", "2", "-", "\r\n", "\r\n", "\n", "\"", " ", "*1\r\n", "$1\r\n"][..]), 1..16),
        step in 1..5usize,
    ) {
        let input = parts.concat().into_bytes();
        prop_assert_eq!(parse_in_steps(&input, step, LIMITS), parse_in_steps(&input, input.len(), LIMITS));
    }

    #[test]
    fn a_reply_keeps_its_bytes_in_order(steps in vec((0..5, 0..100_000usize), 1..12)) {
        let mut reply = Reply::default();
        let mut expected = Vec::new();
        for (step, (action, size)) in steps.into_iter().enumerate() {
            let value = Bytes::from(vec![step as u8; size]);
            let cut = size.min(expected.len());
            match action {
                0 => reply.bulk(&value),
                1 => reply.shared_bulk(&value),
                2 => {
                    let mut other = Reply::default();
                    other.bulk(&value);
                    reply.append(other);
                }
                3 => reply.consume(expected.drain(..cut).len()),
                _ => {
                    expected.truncate(expected.len() - cut);
                    reply.truncate(expected.len());
                }
            }
            if action < 3 {
                expected.extend([format!("${size}\r\n").as_bytes(), &value, b"\r\n"].concat());
            }
            prop_assert_eq!(reply.len(), expected.len());
        }
        prop_assert!(bytes_of(&reply) == expected);
    }
}
