//! Which nodes should vote. It does no I/O.

use std::collections::BTreeSet;

use super::NodeId;

const MAX_VOTERS: usize = 5;
const MIN_REDUNDANT_VOTERS: usize = 3;

#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub id: NodeId,
    /// Nodes that announce one address fail together.
    pub host: &'a str,
    pub is_failed: bool,
    pub is_leader: bool,
    pub is_voter: bool,
}

/// An odd number of them: live ones first, then spread over the hosts, and then with least change.
pub fn choose(mut candidates: Vec<Candidate<'_>>) -> BTreeSet<NodeId> {
    let mut chosen: Vec<Candidate<'_>> = Vec::new();
    while chosen.len() < MAX_VOTERS {
        let rank = |it: &Candidate<'_>| {
            let neighbours = chosen.iter().filter(|other| other.host == it.host).count();
            (it.is_failed, neighbours, !it.is_leader, !it.is_voter, it.id)
        };
        let best = (0..candidates.len()).min_by_key(|&index| rank(&candidates[index]));
        let Some(best) = best else { break };
        chosen.push(candidates.swap_remove(best));
    }
    if chosen.len().is_multiple_of(2) {
        chosen.pop();
    }
    // Three voters on three hosts outlive any host, where five, with three on one, would not.
    let hangs_on_a_host = |voters: &[Candidate<'_>]| {
        2 * most_on_one_host(voters.iter().map(|it| it.host)) > voters.len()
    };
    if hangs_on_a_host(&chosen)
        && chosen.get(..MIN_REDUNDANT_VOTERS).is_some_and(|fewer| !hangs_on_a_host(fewer))
    {
        chosen.truncate(MIN_REDUNDANT_VOTERS);
    }
    chosen.into_iter().map(|it| it.id).collect()
}

pub fn most_on_one_host<'a>(hosts: impl Iterator<Item = &'a str> + Clone) -> usize {
    hosts.clone().map(|host| hosts.clone().filter(|&it| it == host).count()).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A word for each node: its host, and then `!` if it has failed, `*` if it leads, `v` if it votes.
    fn chosen(nodes: &str) -> String {
        let words: Vec<&str> = nodes.split(' ').collect();
        let candidates = (0..).zip(&words).map(|(id, word)| Candidate {
            id: NodeId::from(id),
            host: &word[..1],
            is_failed: word.contains('!'),
            is_leader: word.contains('*'),
            is_voter: word.contains(['v', '*']),
        });
        let voters = choose(candidates.collect());
        (0..words.len() as u64)
            .map(|id| if voters.contains(&id.into()) { 'V' } else { '-' })
            .collect()
    }

    #[test]
    fn voters_are_odd_in_number_alive_spread_and_left_alone_otherwise() {
        for (nodes, voters) in [
            ("A A*", "-V"),
            ("A A Av A*", "V-VV"),
            ("A Av Av Av Av A*", "-VVVVV"),
            ("A* Av! Av Av Av A", "V-VVVV"),
            ("A* Av Av Bv B B Cv C C", "VV-VV-V--"),
            ("A* Av A Bv Bv B Cv C C", "VV-VV-V--"),
            ("A* Av Av Bv Cv", "V--VV"),
            ("A* Av A Bv Bv B Cv! C! C!", "VVVVV----"),
            ("A* Bv! Cv!", "VVV"),
        ] {
            assert_eq!(chosen(nodes), voters, "{nodes}");
        }
    }
}
