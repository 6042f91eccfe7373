//! Drawing a key at random.

use super::{access::Access, conditions::Conditions};

/// RANDOMKEY gives up after drawing this many keys that have expired and may not be deleted.
const MAX_HIDDEN_DRAWS: usize = 1000;

/// Any live key of the locked stripes, each about as likely as another.
pub fn random_name(access: &mut Access<'_>, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
    let db = access.selected();
    for _ in 0..if access.conditions().intersects(Conditions::PASSIVE) {
        MAX_HIDDEN_DRAWS
    } else {
        usize::MAX
    } {
        let total = access.report(db).keys;
        let mut rank = (total > 0).then(|| rng.usize(..total))?;
        let holder = access.stripes.iter().find(|stripe| {
            rank.checked_sub(stripe.table(db).len()).inspect(|rest| rank = *rest).is_none()
        })?;
        let table = holder.table(db);
        let dict = table.dict(table.slot_holding(rank));
        let name = dict.entry(dict.random(rng)?).key.to_vec();
        if access.entry(&name).exists() {
            return Some(name);
        }
    }
    None
}
