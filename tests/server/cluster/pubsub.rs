//! Messages across nodes.

use super::*;

#[test]
fn messages_reach_every_node_in_order() {
    let cluster = Cluster::form(2, 1, "");
    let mut listeners = [0, 1, 2].map(|index| cluster[index].client());
    listeners.iter_mut().for_each(|it| it.check("PSUBSCRIBE n*", r#"["psubscribe" "n*" 1]"#));
    cluster[1].client().load((0..500).map(|id| format!("PUBLISH news {id}")));
    for listener in &mut listeners {
        (0..500).for_each(|id| assert_eq!(listener.receive().items()[3].integer(), id));
    }
}

#[test]
fn a_shard_channel_lives_with_its_slot() {
    let cluster = Cluster::form(2, 1, "");
    cluster[1].client().check_error("SSUBSCRIBE b", "MOVED 3300");
    let mut listeners = [0, 2].map(|index| cluster[index].client());
    listeners.iter_mut().for_each(|it| it.check("SSUBSCRIBE b", r#"["ssubscribe" "b" 1]"#));
    cluster[0].client().check("SPUBLISH b hello", "1");
    listeners
        .iter_mut()
        .for_each(|it| assert_eq!(it.receive().texts(), ["smessage", "b", "hello"]));

    let mut blocked = cluster[0].client();
    blocked.send("BLPOP b 0\r\n");
    cluster[0].client().wait_for_info("blocked_clients", "1");
    move_slot(3300, &cluster[0], &cluster[1], 1, || ());
    listeners
        .iter_mut()
        .for_each(|it| assert_eq!(it.receive().to_string(), r#"["sunsubscribe" "b" 0]"#));
    let redirect = blocked.receive().to_string();
    assert!(
        redirect.contains(&format!(" 3300 127.0.0.1:{}", cluster[1].process.port)),
        "{redirect}"
    );
}
