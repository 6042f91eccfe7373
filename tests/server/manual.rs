//! The lists in the manual are those of the server.

use std::collections::BTreeMap;

use crate::support::*;

#[test]
fn the_table_of_commands_is_current() {
    let mut groups: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for pair in Embedded::start("").client().call("COMMAND DOCS").items().chunks(2) {
        groups
            .entry(pair[1].field("group").text())
            .or_default()
            .push(pair[0].text().to_uppercase());
    }
    let row = |(group, mut names): (String, Vec<String>)| {
        names.sort();
        format!("| {group} | {} |\n", names.join(", "))
    };
    let table = "| Group | Commands |\n|---|---|\n".to_owned()
        + &groups.into_iter().map(row).collect::<String>();
    assert!(
        include_str!("../../docs/compatibility.md").contains(&format!("\n{table}\n")),
        "it should be:\n{table}"
    );
}

#[test]
fn every_setting_is_listed() {
    let manual = include_str!("../../docs/configuration.md");
    let settings = Embedded::start("").client().call("CONFIG GET *").texts();
    let is_listed = |name: &&String| {
        let name =
            name.replace("ziplist", "listpack").replace("slave", "replica").replace('_', "-");
        manual.contains(&format!("`{name}`"))
    };
    let missing: Vec<_> = settings.iter().step_by(2).filter(|name| !is_listed(name)).collect();
    assert_eq!(missing, [""; 0]);
}
