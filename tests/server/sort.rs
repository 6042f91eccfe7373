//! What SORT stores is the same on a replica, whose sets have another order.

use crate::support::*;

fn check_stored_lists_replicate(mut primary: Client, mut replica: Client) {
    replica.wait_for_info("master_link_status", "up");
    // Few weights, so that most elements tie.
    primary.load((0..3000).flat_map(|n| [format!("SADD s m{n}"), format!("SET w_m{n} {}", n % 3)]));
    let sorts =
        ["BY w_* ALPHA", "BY w_* ALPHA LIMIT 5 9", "BY w_* DESC", "BY nosort GET w_* GET #"];
    for (index, options) in sorts.iter().enumerate() {
        primary.check(format!("SET out{index} former EX 1000"), "OK");
        assert!(primary.call(format!("SORT s {options} STORE out{index}")).integer() > 0);
    }
    primary.check("SET done 1", "OK");
    wait_until("the last write arrives", || replica.call("EXISTS done").integer() == 1);
    assert_same_data(&contents(&mut replica), &contents(&mut primary));
}

#[test]
fn a_stored_list_is_the_same_on_a_replica() {
    let primary = Embedded::start("--shards 4");
    let settings =
        format!("--replicaof 127.0.0.1 {} --set-max-listpack-entries 9999", primary.port);
    let replica = Embedded::start(&settings);
    check_stored_lists_replicate(primary.client(), replica.client());
}

#[test]
#[ignore = "needs Redis 8.8 in REDIS_8_SERVER"]
fn a_stored_list_is_the_same_on_redis() {
    let primary = Embedded::start("--shards 4");
    let settings = format!("--replicaof 127.0.0.1 {}", primary.port);
    let replica = Process::start(&path_from("REDIS_8_SERVER"), &settings);
    check_stored_lists_replicate(primary.client(), replica.client());
}
