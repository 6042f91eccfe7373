//! The thread that saves, rewrites and exports: what is due, and how each job ends.

use std::{
    io::{self, ErrorKind},
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Activity, Attempts, Done, Export, FinalSave, Following, Growth, Persistence, Purpose, Snapshot,
    State, files,
};
use crate::{config::Config, keyspace::Conditions};

/// How often the `save` rules and the log's size are looked at.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The pause after a failure, before a job that writes are waiting for is tried again.
const RETRY_DELAY: Duration = Duration::from_secs(5);
/// The same for a rewrite that only saves room. Each attempt leaves a file behind.
const OPTIONAL_RETRY_DELAY: Duration = Duration::from_secs(60);

enum Job {
    Save(Option<Snapshot>, Vec<Done>),
    Rewrite,
    Export(Vec<(Following, Done<Export>)>),
    CloseLog,
    Finish(FinalSave, Done),
}

impl Attempts {
    fn may_retry(&self, delay: Duration) -> bool {
        self.last_failure.is_none_or(|failure| failure.elapsed() >= delay)
    }

    fn note<T>(&mut self, started: Instant, result: &io::Result<T>) {
        match result {
            Ok(_) => (self.successes, self.last_failure) = (self.successes + 1, None),
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            Err(_) => {
                (self.failures, self.last_failure) = (self.failures + 1, Some(Instant::now()))
            }
        }
        self.last_duration = Some(started.elapsed());
    }
}

fn log_outcome(what: &str, started: Instant, result: &io::Result<u64>) {
    match result {
        Ok(bytes) => tracing::info!(bytes, took = ?started.elapsed(), "Done {what}"),
        Err(error) if error.kind() == ErrorKind::Interrupted => tracing::info!("Gave up {what}"),
        Err(error) => tracing::error!("Failed at {what}: {error}"),
    }
}

impl Persistence {
    pub(super) fn run_jobs(&self) {
        while let Some(job) = self.wait_for_job() {
            // Whoever hears of the end must find that nothing is running.
            let (result, waiters) = match job {
                Job::Save(begun, waiters) => (self.run_save(begun), waiters),
                Job::Rewrite => (self.run_rewrite(), Vec::new()),
                Job::Export(waiters) => (self.run_export(waiters), Vec::new()),
                Job::CloseLog => (self.close_log(), Vec::new()),
                Job::Finish(save, done) => (self.run_finish(save), vec![done]),
            };
            self.end_activity();
            let result = result.map_err(|error| error.to_string());
            waiters.into_iter().for_each(|done| _ = done.send(result.clone()));
        }
    }

    fn wait_for_job(&self) -> Option<Job> {
        loop {
            let config = self.settings.current();
            let save_is_due = self.is_save_due(&config);
            let mut state = self.state.lock();
            if let Some(begun) = state.begun.take() {
                return Some(Job::Save(Some(begun), Vec::new()));
            }
            if state.is_closed {
                return None;
            }
            if state.report.running.is_none()
                && state.awaiting_turn == 0
                && let Some((activity, job)) = self.choose_job(&mut state, &config, save_is_due)
            {
                state.report.running = Some(activity);
                return Some(job);
            }
            self.state_changed.wait_for(&mut state, CHECK_INTERVAL);
        }
    }

    fn choose_job(
        &self,
        state: &mut State,
        config: &Config,
        save_is_due: bool,
    ) -> Option<(Activity, Job)> {
        if let Some((save, done)) = state.finish.take() {
            return Some((Activity::Other, Job::Finish(save, done)));
        }
        if !state.export_waiters.is_empty() {
            return Some((Activity::Exporting, Job::Export(mem::take(&mut state.export_waiters))));
        }
        if self.keyspace.conditions.get().contains(Conditions::STOPPING) {
            return None;
        }
        if !config.log.is_on && (state.log_is_open || self.log.is_broken()) {
            return Some((Activity::Other, Job::CloseLog));
        }
        if mem::take(&mut state.report.rewrite_is_scheduled)
            || self.is_rewrite_needed(state, config)
        {
            return Some((Activity::Rewriting, Job::Rewrite));
        }
        if mem::take(&mut state.report.save_is_scheduled)
            || save_is_due
            || !state.save_waiters.is_empty()
        {
            return Some((Activity::Saving, Job::Save(None, mem::take(&mut state.save_waiters))));
        }
        self.has_log_outgrown(state, config).then_some((Activity::Rewriting, Job::Rewrite))
    }

    fn is_save_due(&self, config: &Config) -> bool {
        let report = self.report();
        if report.saves.last_failure.is_some() {
            return !config.snapshots.rules.is_empty() && report.saves.may_retry(RETRY_DELAY);
        }
        // The wall clock may be set back, and the other stands still while the machine is suspended.
        let elapsed = report.last_save_instant.map_or(0, |it| it.elapsed().as_secs() as i64);
        let seconds = elapsed.max((self.keyspace.now().0 - report.last_save.0) / 1000);
        let ripe = config.snapshots.rules.iter().filter(|rule| seconds >= rule.seconds);
        ripe.map(|rule| rule.changes).min().is_some_and(|needed| {
            self.keyspace.changes().saturating_sub(report.changes_saved) >= needed
        })
    }

    fn is_rewrite_needed(&self, state: &State, config: &Config) -> bool {
        config.log.is_on
            && (!state.log_is_open || self.log.is_broken())
            && state.report.rewrites.may_retry(RETRY_DELAY)
    }

    fn has_log_outgrown(&self, state: &State, config: &Config) -> bool {
        let (bytes, base) = (self.log.report().bytes, state.report.log_base_bytes.max(1));
        state.log_is_open
            && bytes > config.log.rewrite_min_bytes as u64
            && (1..=bytes.saturating_sub(base) * 100 / base)
                .contains(&config.log.rewrite_percentage)
            && state.report.rewrites.may_retry(OPTIONAL_RETRY_DELAY)
    }

    pub(super) fn run_save(&self, begun: Option<Snapshot>) -> io::Result<()> {
        let started = Instant::now();
        let snapshot = begun.unwrap_or_else(|| {
            let mut access = self.keyspace.lock_all_blocking();
            Snapshot::begin(&mut access, Purpose::Save(self.keyspace.journal().history()))
        });
        let config = self.settings.current();
        let result = self.files.lock().claim_snapshot(&config).and_then(|path| {
            if !config.log.is_on && files::log_folder(&config).is_dir() {
                files::replace(&files::unlogged_mark(&config), |_| Ok(()))?;
            }
            let write = |file: &_| {
                snapshot.write(&self.keyspace, file, &self.settings, &self.is_interrupted)
            };
            self.ledger.replace(&path, Growth::Finished, write)
        });
        let changes = snapshot.changes;
        snapshot.finish(&self.keyspace);
        log_outcome("saving the snapshot", started, &result);
        self.update(|State { report, .. }| {
            report.saves.note(started, &result);
            if result.is_ok() {
                (report.last_save, report.changes_saved) = (self.keyspace.now(), changes);
                report.last_save_instant = Some(Instant::now());
            }
        });
        result.map(drop)
    }

    pub(super) fn run_rewrite(&self) -> io::Result<()> {
        let (started, config) = (Instant::now(), self.settings.current());
        let was_open = self.state.lock().log_is_open;
        let keeps_logging = was_open || config.log.is_on;
        let result = self.rewrite_log(&config, was_open, keeps_logging);
        log_outcome("rewriting the log", started, &result);
        if let Err(error) = &result
            && keeps_logging
            && !was_open
        {
            let _ = self.log.close();
            if error.kind() != ErrorKind::Interrupted {
                self.log.note_broken(error);
            }
        }
        self.update(|state| {
            state.report.rewrites.note(started, &result);
            if result.is_ok() {
                state.log_is_open = keeps_logging;
                state.report.log_base_bytes = self.log.report().bytes;
            }
        });
        result.map(drop)
    }

    fn run_export(&self, waiters: Vec<(Following, Done<Export>)>) -> io::Result<()> {
        let (started, journal) = (Instant::now(), self.keyspace.journal());
        let mut access = self.keyspace.lock_all_blocking();
        let follow =
            |following| (following == Following::Yes).then(|| journal.begin_reading()).flatten();
        let streams: Vec<_> = waiters.iter().map(|(following, _)| follow(*following)).collect();
        let snapshot = Snapshot::begin(&mut access, Purpose::Export(journal.history()));
        drop(access);

        let dir = &self.settings.current().dir;
        let written = tempfile::tempfile_in(dir).map_err(files::about(dir)).and_then(|file| {
            let len =
                snapshot.write(&self.keyspace, &file, &self.settings, &self.is_interrupted)?;
            Ok((Arc::new(file), len))
        });
        snapshot.finish(&self.keyspace);
        for ((_, done), stream) in waiters.into_iter().zip(streams) {
            let export = written.as_ref().map(|(file, len)| Export {
                file: file.clone(),
                len: *len,
                stream,
            });
            let _ = done.send(export.map_err(|error| error.to_string()));
        }
        let result = written.map(|(_, len)| len);
        log_outcome("writing a snapshot for replicas", started, &result);
        result.map(drop)
    }

    pub(super) fn close_log(&self) -> io::Result<()> {
        let result = self.log.close();
        self.update(|state| state.log_is_open = false);
        result
    }

    fn run_finish(&self, save: FinalSave) -> io::Result<()> {
        let is_sound = self.state.lock().log_is_open && !self.log.is_broken();
        let logged = match self.settings.current().log.is_on {
            true if is_sound => self.log.flush(),
            true => self.run_rewrite(),
            false => Ok(()),
        };
        let saved = if save == FinalSave::Yes { self.run_save(None) } else { Ok(()) };
        logged.and(saved)
    }
}
