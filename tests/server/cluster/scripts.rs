//! Scripts in a cluster. The first node has `b` and `c`, in different slots, and the second has `a`.

use super::*;

#[test]
fn a_script_reaches_only_the_keys_of_its_node() {
    let cluster = Cluster::form(2, 0, "");
    let mut client = cluster[0].client();
    let both = "return redis.call('incr', 'b') + redis.call('incr', 'c')";
    client.check_error(r#"EVAL "return 1" 1 a"#, "MOVED 15495");
    client.check_error(r#"EVAL "return 1" 2 b c"#, "CROSSSLOT");
    client.check_error(
        r#"EVAL "return redis.call('get', 'a')" 0"#,
        "ERR Script attempted to access a non local key",
    );
    client.check_error(
        r#"EVAL "return redis.call('mget', 'b', 'c')" 0"#,
        "ERR Command 'mget' in script",
    );
    client.check(format!(r#"EVAL "{both}" 0"#), "2");
    client.check(format!(r##"EVAL "#!lua flags=allow-cross-slot-keys\n{both}" 1 b"##), "4");
    client.check_error(
        format!(r##"EVAL "#!lua\n{both}" 1 c"##),
        "ERR Script attempted to access keys that do not hash",
    );
    client.check("GET b", r#""2""#);
    client.check_error(
        r##"EVAL "#!lua flags=no-cluster\nreturn 1" 0"##,
        "ERR Can not run script on cluster",
    );
}
