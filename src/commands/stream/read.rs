//! XRANGE, XREVRANGE, XREAD and XREADGROUP.

use std::time::Duration;

use super::{
    count_limit, ids,
    visit::{Visit, Visitor},
    write_entries, write_entry,
};
use crate::{
    commands::prelude::*,
    resp::{OwnedArgs, Protocol},
    value::{
        Order, Type,
        stream::{Delivery, Entry, Id, Stream},
    },
};

pub fn range(cx: &mut Context<'_>, args: Args<'_>, order: Order) -> Result {
    let is_forward = order == Order::Ascending;
    let (first, last) = if is_forward { (&args[2], &args[3]) } else { (&args[3], &args[2]) };
    let ids = ids::range(first, last)?;
    let (mut count, mut options) = (usize::MAX, Options::new(args.skip(4)));
    while let Some(keyword) = options.keyword() {
        if &*keyword != b"COUNT" {
            return Err(Error::Syntax);
        }
        count = options::integer(options.value()?)?.try_into().unwrap_or(0);
    }
    match cx.db.read::<Stream>(&args[1])?.map(|stream| &stream.entries) {
        None => cx.reply.array(0),
        Some(_) if count == 0 => cx.reply.null_array(),
        Some(entries) if is_forward => write_entries(cx.reply, entries.range(ids).take(count)),
        Some(entries) => write_entries(cx.reply, entries.range_back(ids).take(count)),
    }
    Ok(())
}

/// The keys of XREAD or XREADGROUP. There are none if the command is going to be refused for its form.
pub fn keys(args: Args<'_>) -> Args<'_> {
    let mut rest = args.skip(1);
    while let Some(keyword) = rest.get(0).map(Keyword::new) {
        rest = match &*keyword {
            b"STREAMS" if rest.len() % 2 == 1 => return rest.skip(1).take(rest.len() / 2),
            b"NOACK" => rest.skip(1),
            b"BLOCK" | b"COUNT" => rest.skip(2),
            b"GROUP" => rest.skip(3),
            _ => break,
        };
    }
    args.take(0)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Alone,
    InGroup,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Acknowledgement {
    Awaited,
    Waived,
}

struct Request<'a> {
    /// The names of the group and the consumer.
    member: Option<Args<'a>>,
    count: usize,
    timeout: Option<Duration>,
    acknowledgement: Acknowledgement,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, reader: Reader) -> Result<Self> {
        let keys = keys(args);
        let mut request = Self {
            member: None,
            count: usize::MAX,
            timeout: None,
            acknowledgement: Acknowledgement::Awaited,
            keys,
            ids: args.skip(args.len() - keys.len()),
        };
        let require_group = |option| match reader {
            Reader::InGroup => Ok(()),
            Reader::Alone => Err(Error::other(format!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        let mut options = Options::new(args.skip(1));
        loop {
            match &*Keyword::new(options.value()?) {
                b"BLOCK" => request.timeout = Some(options::timeout_in_millis(options.value()?)?),
                b"COUNT" => request.count = count_limit(options::integer(options.value()?)?),
                b"GROUP" => {
                    request.member = Some(options.values(2)?);
                    require_group("GROUP")?;
                }
                b"NOACK" => {
                    request.acknowledgement = Acknowledgement::Waived;
                    require_group("NOACK")?;
                }
                b"STREAMS" if !keys.is_empty() => return Ok(request),
                b"STREAMS" if options.value().is_ok() => return Err(unbalanced(reader)),
                _ => return Err(Error::Syntax),
            }
        }
    }
}

fn unbalanced(reader: Reader) -> Error {
    let (name, id) = if reader == Reader::Alone { ("xread", '$') } else { ("xreadgroup", '>') };
    Error::other(format!(
        "Unbalanced '{name}' list of streams: for each stream key an ID or '{id}' must be specified."
    ))
}

/// The streams that have something to say, written before their number is known.
struct Answer {
    body: Reply,
    streams: usize,
}

impl Answer {
    fn new(reply: &Reply) -> Self {
        Self { body: reply.sibling(), streams: 0 }
    }

    /// The stream's entries are to follow.
    fn stream(&mut self, key: &[u8]) -> &mut Reply {
        self.streams += 1;
        if self.body.protocol == Protocol::Resp2 {
            self.body.array(2);
        }
        self.body.bulk(key);
        &mut self.body
    }

    fn send(self, reply: &mut Reply) -> Result {
        match (self.streams, reply.protocol) {
            (0, _) => reply.null_array(),
            (streams, Protocol::Resp2) => reply.array(streams),
            (streams, Protocol::Resp3) => reply.map(streams),
        }
        reply.append(self.body);
        Ok(())
    }
}

pub fn read(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let request = Request::parse(args, Reader::Alone)?;
    let (mut answer, mut positions) = (Answer::new(cx.reply), Vec::new());
    for (key, id) in request.keys.iter().zip(request.ids.iter()) {
        let stream = cx.db.read::<Stream>(key)?;
        let after = position(stream, id)?;
        if let Some(Stream { entries, .. }) = stream.filter(|it| it.entries.top_id() > Some(after))
        {
            write_entries(answer.stream(key), entries.range(after.onward()).take(request.count));
        }
        positions.push(after.text());
    }
    let Some(timeout) = request.timeout.filter(|_| answer.streams == 0) else {
        return answer.send(cx.reply);
    };
    // `$` is to keep the meaning that it has now.
    let before_ids = args.take(args.len() - positions.len()).iter();
    let retry: OwnedArgs = before_ids.chain(positions.iter().map(|id| &id[..])).collect();
    let interest = Interest::Holding(Type::Stream);
    let block = Block { keys: request.keys, interest, timeout, retry: retry.as_args() };
    if block.begin(cx) { Ok(()) } else { answer.send(cx.reply) }
}

/// The id after which XREAD starts.
fn position(stream: Option<&Stream>, id: &[u8]) -> Result<Id> {
    match id {
        b"$" => Ok(stream.map_or(Id::ZERO, |stream| stream.entries.history.last_id)),
        b"+" => Ok(stream.and_then(|it| it.entries.top_id()?.previous()).unwrap_or_default()),
        b">" => Err(Error::other(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::exact(id),
    }
}

pub fn read_in_group(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let request = Request::parse(args, Reader::InGroup)?;
    let member =
        request.member.ok_or_else(|| Error::other("Missing GROUP option for XREADGROUP"))?;
    let mut turns = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids.iter()) {
        let visitor = Visitor { key, group: &member[0], consumer: &member[1] };
        let group = cx.db.read::<Stream>(key)?.and_then(|stream| stream.group(visitor.group));
        group.ok_or_else(|| visitor.no_group(" in XREADGROUP with GROUP option"))?;
        turns.push((visitor, history_position(id)?));
    }
    let mut answer = Answer::new(cx.reply);
    for (visitor, after) in turns {
        visitor.visit(cx, |visit, _| match after {
            Some(after) => redeliver(visit, after, request.count, answer.stream(visitor.key)),
            None if visit.entries.top_id() > Some(visit.group.progress.last_id) => {
                deliver(visit, &request, answer.stream(visitor.key));
            }
            None => {}
        })?;
    }
    let Some(timeout) = request.timeout.filter(|_| answer.streams == 0) else {
        return answer.send(cx.reply);
    };
    let block = Block { keys: request.keys, interest: Interest::Anything, timeout, retry: args };
    if block.begin(cx) { Ok(()) } else { answer.send(cx.reply) }
}

/// The id after which a consumer reads its pending entries again. `None` asks for new ones.
fn history_position(id: &[u8]) -> Result<Option<Id>> {
    match id {
        b">" => Ok(None),
        &[sign @ (b'$' | b'+')] => Err(Error::other(format!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. The \
             {0} ID would just return an empty result set.",
            char::from(sign)
        ))),
        // To Redis the greatest id is another spelling of `>`.
        _ => Ok(Some(ids::exact(id)?).filter(|&id| id != Id::MAX)),
    }
}

fn deliver(visit: &mut Visit<'_>, request: &Request<'_>, reply: &mut Reply) {
    let entries = visit.entries;
    let unread = entries.range(visit.group.progress.last_id.onward()).take(request.count);
    let deliver = |entry: &Entry<'_>| {
        visit.group.progress.advance(entry.id, entries);
        if request.acknowledgement == Acknowledgement::Awaited {
            visit.take(entry.id, Delivery { time: visit.now, count: 1 });
        }
    };
    write_entries(reply, unread.inspect(deliver));
}

fn redeliver(visit: &mut Visit<'_>, after: Id, count: usize, reply: &mut Reply) {
    let own = visit.group.consumer(visit.consumer).into_iter();
    let own = own.flat_map(|consumer| visit.group.pending_of(consumer, after.onward()));
    let own: Vec<_> = own.take(count).map(|(id, it)| (id, it.delivery.count)).collect();
    reply.array(own.len());
    for (id, count) in own {
        if let Some(entry) = visit.entries.get(id) {
            write_entry(reply, entry);
            visit.renew(id, Delivery { time: visit.now, count: count.saturating_add(1) });
        } else {
            reply.array(2);
            reply.bulk(id.text());
            reply.null_array();
        }
    }
}
