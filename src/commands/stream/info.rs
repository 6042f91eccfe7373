//! XINFO. In each subcommand the key is `args[2]`.

use super::{bad_subcommand, count_limit, millis_since, no_group, write_entries, write_entry};
use crate::{
    commands::prelude::*,
    value::stream::{Consumer, Delivery, Entries, Group, Id, Stream},
};

pub fn consumers(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (now, reply) = (cx.db.now(), &mut *cx.reply);
    let stream = cx.db.read::<Stream>(&args[2])?.ok_or(Error::NoSuchKey)?;
    let group = stream.group(&args[3]).ok_or_else(|| no_group(args))?;
    reply.array(group.consumers().len());
    for consumer in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").count(consumer.pending_count());
        reply.field("idle").integer(millis_since(consumer.seen, now));
        reply.field("inactive").integer(consumer.active.map_or(-1, |it| millis_since(it, now)));
    }
    Ok(())
}

pub fn groups(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let reply = &mut *cx.reply;
    let stream = cx.db.read::<Stream>(&args[2])?.ok_or(Error::NoSuchKey)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumers().len());
        reply.field("pending").count(group.pending().len());
        write_progress(group, &stream.entries, reply);
    }
    Ok(())
}

pub fn stream(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    /// How many entries FULL gives of each list.
    const DEFAULT_COUNT: usize = 10;
    let stream = cx.db.read::<Stream>(&args[2])?.ok_or(Error::NoSuchKey)?;
    let is_at = |index: usize, word: &[u8]| args[index].eq_ignore_ascii_case(word);
    match args.len() {
        3 => write_brief(stream, cx.reply),
        4 if is_at(3, b"FULL") => write_full(stream, DEFAULT_COUNT, cx.reply),
        6 if is_at(3, b"FULL") && is_at(4, b"COUNT") => match options::integer(&args[5])? {
            ..0 => write_full(stream, DEFAULT_COUNT, cx.reply),
            count => write_full(stream, count_limit(count), cx.reply),
        },
        _ => return Err(bad_subcommand("XINFO", args)),
    }
    Ok(())
}

/// Starts a map that has `further_fields` after these.
fn write_totals(entries: &Entries, further_fields: usize, reply: &mut Reply) {
    reply.map(7 + further_fields);
    reply.field("length").count(entries.len());
    // There is no radix tree. These count the chunks, and then the tree over them as one more.
    reply.field("radix-tree-keys").count(entries.chunks().len());
    reply.field("radix-tree-nodes").count(entries.chunks().len() + 1);
    reply.field("last-generated-id").bulk(entries.history.last_id.text());
    reply.field("max-deleted-entry-id").bulk(entries.history.max_deleted_id.text());
    reply.field("entries-added").integer(entries.history.added);
    reply.field("recorded-first-entry-id").bulk(entries.first_id().unwrap_or_default().text());
}

fn write_brief(stream: &Stream, reply: &mut Reply) {
    let entries = &stream.entries;
    write_totals(entries, 3, reply);
    reply.field("groups").count(stream.groups().len());
    for (name, id) in [("first-entry", entries.first_id()), ("last-entry", entries.top_id())] {
        match id.and_then(|id| entries.get(id)) {
            Some(entry) => write_entry(reply.field(name), entry),
            None => reply.field(name).null(),
        }
    }
}

fn write_full(stream: &Stream, count: usize, reply: &mut Reply) {
    write_totals(&stream.entries, 2, reply);
    write_entries(reply.field("entries"), stream.entries.range(Id::ALL).take(count));
    reply.field("groups").array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(7);
        reply.field("name").bulk(name);
        write_progress(group, &stream.entries, reply);
        reply.field("pel-count").count(group.pending().len());
        reply.field("pending").array(group.pending().len().min(count));
        for (id, pending) in group.pending().range(Id::ALL).take(count) {
            reply.array(4);
            reply.bulk(id.text());
            reply.bulk(&pending.owner);
            write_delivery(pending.delivery, reply);
        }
        reply.field("consumers").array(group.consumers().len());
        group.consumers().for_each(|consumer| write_consumer(group, consumer, count, reply));
    }
}

fn write_consumer(group: &Group, consumer: &Consumer, count: usize, reply: &mut Reply) {
    reply.map(5);
    reply.field("name").bulk(consumer.name());
    reply.field("seen-time").integer(consumer.seen.0);
    reply.field("active-time").integer(consumer.active.map_or(-1, |time| time.0));
    reply.field("pel-count").count(consumer.pending_count());
    reply.field("pending").array(consumer.pending_count().min(count));
    for (id, pending) in group.pending_of(consumer, Id::ALL).take(count) {
        reply.array(3);
        reply.bulk(id.text());
        write_delivery(pending.delivery, reply);
    }
}

/// Three fields of a map.
fn write_progress(group: &Group, entries: &Entries, reply: &mut Reply) {
    let progress = group.progress;
    reply.field("last-delivered-id").bulk(progress.last_id.text());
    for (name, count) in [("entries-read", progress.entries_read), ("lag", progress.lag(entries))] {
        match count {
            Some(count) => reply.field(name).integer(count),
            None => reply.field(name).null(),
        }
    }
}

fn write_delivery(delivery: Delivery, reply: &mut Reply) {
    reply.integer(delivery.time.0);
    reply.integer(delivery.count);
}
