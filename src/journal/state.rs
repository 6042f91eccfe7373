//! What the journal's lock guards: the log and the stream, as far as they have been collected.

use super::{
    effects::{Effects, Targets},
    intake::{Collected, Collector, Intake},
    log::LogBuffer,
    place::Place,
    receipt::Receipt,
    stream::Stream,
};

#[derive(Default)]
pub struct State {
    pub log: LogBuffer,
    pub stream: Stream,
    pub replacements: u64,
    pub collector: Collector,
}

impl State {
    /// Those that take effects.
    pub fn targets(&self) -> Targets {
        let mut targets = Targets::empty();
        targets.set(Targets::LOG, self.log.is_on());
        targets.set(Targets::REPLICAS, self.stream.takes_effects());
        targets
    }

    /// Brings in every unit that has been committed.
    pub fn collect(&mut self, intake: &Intake) {
        if let Some(units) = intake.collect(&mut self.collector) {
            append(&mut self.log, &mut self.stream, &units);
        }
    }

    /// Does so too, and keeps later units out. It comes before any change that would move a receipt.
    #[inline]
    pub fn close(&mut self, intake: &Intake) {
        if let Some(units) = intake.close(&mut self.collector) {
            append(&mut self.log, &mut self.stream, &units);
        }
    }

    /// Adds a unit that the intake has refused, and opens the intake for those that follow.
    pub fn add(&mut self, effects: &Effects, intake: &Intake) -> Receipt {
        self.close(intake);
        let (log, stream) = (self.log.add(effects), self.stream.add(effects));
        let receipt = Receipt { log, stream, replacements: self.replacements };
        if let Some(first) = self.selected().and_then(|db| Place::first(self.targets(), db)) {
            intake.open(&mut self.collector, first, receipt, effects);
        }
        receipt
    }

    /// The database that the targets are in, if they agree.
    fn selected(&self) -> Option<usize> {
        match (self.log.is_on(), self.stream.takes_effects()) {
            (true, true) => self.log.selected.filter(|&db| self.stream.selected == Some(db)),
            (true, false) => self.log.selected,
            (false, true) => self.stream.selected,
            (false, false) => None,
        }
    }
}

fn append(log: &mut LogBuffer, stream: &mut Stream, units: &Collected<'_>) {
    if units.targets.contains(Targets::LOG) {
        log.append(units.bytes, units.db);
    }
    if units.targets.contains(Targets::REPLICAS) {
        stream.append(units.bytes, units.db);
    }
}
