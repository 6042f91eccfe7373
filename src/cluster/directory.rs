//! Where nodes are, while the topology may be out of date on that.
//!
//! Recording a move takes a leader, and electing one takes nodes that can reach each other. So each
//! node also keeps what others have told it. Neither that nor the record is ever dropped for a call
//! that failed: the next call tries the other.

use std::collections::BTreeMap;

use super::NodeId;
use crate::config::Address;

#[derive(Default)]
pub struct Directory(BTreeMap<NodeId, Sighting>);

struct Sighting {
    address: Address,
    /// The node itself said so. Nothing else is passed on, so that no rumour goes round for ever.
    is_firsthand: bool,
    has_failed: bool,
}

impl Directory {
    pub fn note_sighting(&mut self, id: NodeId, address: Address) {
        if !address.host.is_empty() {
            self.0.insert(id, Sighting { address, is_firsthand: true, has_failed: false });
        }
    }

    pub fn note_hearsay(&mut self, id: NodeId, address: Address) {
        if !address.host.is_empty()
            && self.0.get(&id).is_none_or(|own| own.has_failed && own.address != address)
        {
            self.0.insert(id, Sighting { address, is_firsthand: false, has_failed: false });
        }
    }

    pub fn note_failure(&mut self, id: NodeId, tried: &Address) {
        if let Some(sighting) = self.0.get_mut(&id) {
            sighting.has_failed = sighting.address == *tried;
        }
    }

    pub fn address_of(&self, id: NodeId, recorded: Option<Address>) -> Option<Address> {
        match self.0.get(&id) {
            Some(sighting) if !sighting.has_failed || recorded.is_none() => {
                Some(sighting.address.clone())
            }
            _ => recorded,
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied()
    }

    pub fn worth_telling(&self) -> impl Iterator<Item = (NodeId, &Address)> {
        let sound = self.0.iter().filter(|(_, it)| it.is_firsthand && !it.has_failed);
        sound.map(|(&id, it)| (id, &it.address))
    }

    pub fn retain(&mut self, is_wanted: impl Fn(NodeId) -> bool) {
        self.0.retain(|&id, _| is_wanted(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> Address {
        Address { host: "host".to_owned(), port }
    }

    #[test]
    fn calls_that_fail_alternate_between_the_record_and_the_best_word() {
        let (mut directory, id) = (Directory::default(), NodeId::from(1));
        let fail = |directory: &mut Directory| {
            let tried = directory.address_of(id, Some(at(1))).unwrap();
            directory.note_failure(id, &tried);
            tried.port
        };
        assert_eq!(fail(&mut directory), 1);
        directory.note_sighting(id, at(2));
        directory.note_hearsay(id, at(3));
        assert_eq!(directory.worth_telling().count(), 1);
        assert_eq!([(); 3].map(|()| fail(&mut directory)), [2, 1, 2]);
        directory.note_hearsay(id, at(3));
        assert_eq!(directory.worth_telling().count(), 0);
        assert_eq!([(); 2].map(|()| fail(&mut directory)), [3, 1]);
    }
}
