//! The commands. Each family declares its rows beside its handlers.

mod acl;
mod bitfield;
mod bitmap;
mod client;
mod cluster;
mod collection;
mod config;
mod connection;
mod debug;
mod diagnostics;
mod dump;
mod expiry;
mod function;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod info;
mod inspect;
mod introspection;
mod lcs;
mod list;
mod migrate;
mod persistence;
mod prelude;
mod pubsub;
mod random;
mod replication;
mod scan;
mod script;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
#[cfg(test)]
mod tests;
mod transaction;

use std::sync::LazyLock;

use crate::engine::{Command, Table};

pub static TABLE: LazyLock<Table> = LazyLock::new(table);

fn table() -> Table {
    let families = [
        acl::commands,
        bitfield::commands,
        bitmap::commands,
        client::commands,
        cluster::commands,
        config::commands,
        connection::commands,
        debug::commands,
        diagnostics::commands,
        dump::commands,
        expiry::commands,
        function::commands,
        generic::commands,
        geo::commands,
        hash::commands,
        hyperloglog::commands,
        info::commands,
        inspect::commands,
        introspection::commands,
        lcs::commands,
        list::commands,
        migrate::commands,
        persistence::commands,
        pubsub::commands,
        replication::commands,
        scan::commands,
        script::commands,
        set::commands,
        sort::commands,
        sorted_set::commands,
        stream::commands,
        string::commands,
        transaction::commands,
    ];
    Table::new(families.into_iter().flat_map(|commands: fn() -> Vec<Command>| commands()))
}
