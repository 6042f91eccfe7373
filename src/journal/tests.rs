use std::{
    collections::HashSet,
    pin::pin,
    sync::{Barrier, mpsc},
    thread,
    time::Duration,
};

use fastrand::Rng;
use futures_util::FutureExt;

use super::{intake::FULL_BYTES, place::MAX_UNIT_BYTES, *};

/// Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(60);
const DATABASES: [usize; 5] = [0, 9, 10, 1234, 65_535];

/// A database, and the words of a command that ran in it.
type Command = (usize, Vec<String>);

struct Unit {
    commands: Vec<(Targets, Command)>,
    receipt: Receipt,
}

impl Unit {
    fn random(rng: &mut Rng, name: &str) -> Self {
        let count = if rng.u8(..8) == 0 { rng.usize(2..5) } else { 1 };
        let command = |_| {
            let targets =
                Targets::from_bits_truncate(if rng.u8(..60) == 0 { rng.u8(..4) } else { 3 });
            let db = if rng.bool() { 0 } else { DATABASES[rng.usize(..DATABASES.len())] };
            let len =
                if rng.u16(..300) == 0 { rng.usize(..2 * MAX_UNIT_BYTES) } else { rng.usize(..40) };
            (targets, (db, vec!["SET".to_owned(), name.to_owned(), "v".repeat(len)]))
        };
        Self { commands: (0..count).map(command).collect(), receipt: Receipt::default() }
    }

    fn commit(mut self, journal: &Journal) -> Self {
        let mut effects = Effects::default();
        for (targets, (db, words)) in &self.commands {
            effects.targets = *targets;
            effects.push(*db, words.iter().map(String::as_bytes));
        }
        self.receipt = journal.commit(&mut effects);
        assert!(effects.is_empty());
        self
    }

    fn commands_for(&self, target: Targets) -> Vec<Command> {
        self.commands.iter().filter(|it| it.0.contains(target)).map(|it| it.1.clone()).collect()
    }

    fn end_in(&self, target: Targets) -> u64 {
        if target == Targets::LOG { self.receipt.log } else { self.receipt.stream }
    }
}

/// All that was taken from the log, or read from the stream.
#[derive(Default)]
struct Output {
    bytes: Vec<u8>,
    /// The offsets at which a reader may start, and so no database is selected.
    starts: HashSet<u64>,
}

impl Output {
    fn take_log(&mut self, journal: &Journal) {
        let (parts, end, _) = journal.take_log();
        for part in parts {
            match part {
                LogPart::Effects(bytes) => self.bytes.extend(bytes),
                LogPart::Switch(_) => _ = self.starts.insert(self.bytes.len() as u64),
            }
        }
        assert_eq!(end, self.bytes.len() as u64);
    }

    /// Each unit but for pings, with its end. A SELECT must stand just where one is needed.
    fn parse(&self) -> Vec<(u64, Vec<Command>)> {
        let mut lines = str::from_utf8(&self.bytes).unwrap().split_terminator("\r\n");
        let (mut units, mut unit, mut offset) = (Vec::new(), Vec::new(), 0);
        let (mut db, mut is_in_multi, mut follows_select) = (None, false, false);
        while let Some(header) = lines.next() {
            db.take_if(|_| self.starts.contains(&offset));
            let count: usize = header.strip_prefix('*').unwrap().parse().unwrap();
            offset += header.len() as u64 + 2;
            let word = |_| {
                let (len, word) = (lines.next().unwrap(), lines.next().unwrap());
                assert_eq!(len, format!("${}", word.len()));
                offset += (len.len() + word.len() + 4) as u64;
                word.to_owned()
            };
            let words: Vec<_> = (0..count).map(word).collect();
            assert!(!follows_select || words[0] == "SET");
            follows_select = words[0] == "SELECT";
            match &*words[0] {
                "PING" => assert!(!is_in_multi),
                "MULTI" => assert!(!std::mem::replace(&mut is_in_multi, true)),
                "EXEC" => assert!(std::mem::take(&mut is_in_multi) && unit.len() > 1),
                "SELECT" => assert_ne!(db.replace(words[1].parse().unwrap()), db),
                _ => unit.push((db.unwrap(), words)),
            }
            if !is_in_multi && !unit.is_empty() {
                units.push((offset, std::mem::take(&mut unit)));
            }
        }
        assert!(!is_in_multi);
        units
    }

    /// It holds these units and no others, each ending where its receipt says.
    fn assert_holds(&self, units: &[&Unit], target: Targets) {
        let units = units.iter().map(|unit| (unit.end_in(target), unit.commands_for(target)));
        let expected: Vec<_> = units.filter(|(_, commands)| !commands.is_empty()).collect();
        let found = self.parse();
        assert_eq!(found.len(), expected.len());
        found.iter().zip(&expected).for_each(|(found, expected)| assert_eq!(found, expected));
    }
}

fn journal_with(targets: Targets) -> (Arc<Journal>, Option<StreamReader>) {
    let journal = Arc::<Journal>::default();
    journal.configure(&Config::default());
    if targets.contains(Targets::LOG) {
        journal.switch_log(tempfile::tempfile().unwrap());
    }
    let reader = targets.contains(Targets::REPLICAS).then(|| journal.begin_reading().unwrap().1);
    (journal, reader)
}

/// Passes on what it reads, until `take` says that it has enough or the reader is dropped.
fn keep_reading(reader: &StreamReader, mut take: impl FnMut(&[u8]) -> bool) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let mut bytes = Vec::new();
    while runtime.block_on(reader.read(&mut bytes)).is_some() && take(&bytes) {}
}

fn set(journal: &Journal, db: usize, value: &[u8]) -> Receipt {
    let mut effects = Effects::default();
    effects.push(db, [b"SET", &b"k"[..], value]);
    journal.commit(&mut effects)
}

/// Returns the units, each with its turn at `turns` if it was committed under that lock.
fn write(journal: &Journal, seed: u64, turns: &Mutex<u64>) -> Vec<(Option<u64>, Unit)> {
    let mut rng = Rng::with_seed(seed);
    let commit = |index| {
        let unit = Unit::random(&mut rng, &format!("{seed}.{index}"));
        if rng.u8(..16) == 0 {
            thread::yield_now();
        }
        let mut turn = (rng.u8(..4) == 0).then(|| turns.lock());
        turn.iter_mut().for_each(|turn| **turn += 1);
        (turn.as_deref().copied(), unit.commit(journal))
    };
    (0..1500).map(commit).collect()
}

/// Does one of the things that go on beside writes.
fn disturb(
    journal: &Journal,
    rng: &mut Rng,
    targets: Targets,
    log: &mut Output,
    stream: &mut Output,
) {
    match rng.u8(..20) {
        0 if targets.contains(Targets::LOG) => journal.switch_log(tempfile::tempfile().unwrap()),
        1 if targets.contains(Targets::REPLICAS) => {
            stream.starts.insert(journal.begin_history().unwrap().offset);
        }
        2 => journal.configure(&Config::default()),
        3 => journal.broadcast(&["PING"]),
        4 => journal.trim_backlog(),
        _ => log.take_log(journal),
    }
    thread::yield_now();
}

fn check_concurrent_writers(seed: u64, targets: Targets) {
    const WRITERS: u64 = 4;
    println!("seed {seed}");
    let (journal, reader) = journal_with(targets);
    let (mut log, mut stream) = (Output::default(), Output::default());
    let (turns, start) = (Mutex::new(0), Barrier::new(WRITERS as usize));
    let reading = thread::spawn(move || {
        let mut all = Vec::new();
        reader.inspect(|reader| {
            keep_reading(reader, |bytes| {
                all.extend(bytes);
                !all.ends_with(b"last\r\n")
            })
        });
        all
    });
    let written: Vec<_> = thread::scope(|scope| {
        let (journal, turns, start) = (&journal, &turns, &start);
        let spawn = |index| {
            scope.spawn(move || {
                start.wait();
                write(journal, seed * WRITERS + index, turns)
            })
        };
        let writers: Vec<_> = (0..WRITERS).map(spawn).collect();
        let mut rng = Rng::with_seed(seed);
        while !writers.iter().all(|writer| writer.is_finished()) {
            disturb(journal, &mut rng, targets, &mut log, &mut stream);
        }
        writers.into_iter().map(|writer| writer.join().unwrap()).collect()
    });
    log.take_log(&journal);
    journal.broadcast(&["PING", "last"]);
    stream.bytes = reading.join().unwrap();

    let is_in_order = |a: &&Unit, b: &&Unit| {
        a.receipt.log <= b.receipt.log && a.receipt.stream <= b.receipt.stream
    };
    for units in &written {
        assert!(units.iter().map(|it| &it.1).is_sorted_by(is_in_order));
    }
    let mut locked: Vec<_> = written.iter().flatten().filter(|it| it.0.is_some()).collect();
    locked.sort_by_key(|it| it.0);
    assert!(locked.iter().map(|it| &it.1).is_sorted_by(is_in_order));
    let mut units: Vec<_> = written.iter().flatten().map(|it| &it.1).collect();
    units.sort_by_key(|unit| (unit.receipt.log, unit.receipt.stream));
    assert!(units.is_sorted_by(is_in_order));
    for (output, target) in [(log, Targets::LOG), (stream, Targets::REPLICAS)] {
        if targets.contains(target) {
            output.assert_holds(&units, target);
        } else {
            assert!(output.bytes.is_empty() && units.iter().all(|unit| unit.end_in(target) == 0));
        }
    }
}

#[test]
fn concurrent_units_have_one_order_and_end_at_their_receipts() {
    for seed in 0..3 {
        for targets in [Targets::all(), Targets::LOG, Targets::REPLICAS] {
            check_concurrent_writers(seed, targets);
        }
    }
}

#[test]
fn units_of_any_database_need_no_shared_lock_and_lie_in_the_order_of_their_commits() {
    let (journal, _reader) = journal_with(Targets::all());
    let mut units = Vec::new();
    thread::scope(|scope| {
        let (journal, (reply, replies)) = (&journal, mpsc::channel());
        let writers = [(); 3].map(|()| {
            let ((sender, receiver), reply) = (mpsc::channel::<Unit>(), reply.clone());
            scope.spawn(move || receiver.iter().try_for_each(|it| reply.send(it.commit(journal))));
            sender
        });
        let mut commit = |index: usize| {
            let words = vec!["SET".to_owned(), index.to_string(), "v".to_owned()];
            let command = (Targets::all(), (DATABASES[index / 2 % DATABASES.len()], words));
            let unit = Unit { commands: vec![command; 1 + index % 2], receipt: Receipt::default() };
            writers[index % writers.len()].send(unit).unwrap();
            units.push(replies.recv_timeout(PATIENCE).expect("it waits for the lock"));
        };
        (0..writers.len()).for_each(&mut commit);
        let _locked = journal.state.lock();
        (writers.len()..100).for_each(commit);
    });
    let mut log = Output::default();
    log.take_log(&journal);
    log.assert_holds(&units.iter().collect::<Vec<_>>(), Targets::LOG);
    let history = journal.history().unwrap();
    assert_eq!((history.offset, history.db), (log.bytes.len() as u64, 65_535));
}

#[test]
fn a_reader_that_is_going_idle_misses_no_commit() {
    let (journal, reader) = journal_with(Targets::REPLICAS);
    let (sender, lengths) = mpsc::channel();
    let reading =
        thread::spawn(move || keep_reading(&reader.unwrap(), |it| sender.send(it.len()).is_ok()));
    let (mut rng, mut read) = (Rng::with_seed(1), 0);
    for _ in 0..3000 {
        (0..rng.u8(..100)).for_each(|_| std::hint::spin_loop());
        let end = set(&journal, 0, b"v").stream;
        while read < end {
            read += lengths.recv_timeout(PATIENCE).expect("the reader sleeps on") as u64;
        }
        assert_eq!(read, end);
    }
    journal.follow();
    reading.join().unwrap();
}

#[test]
fn every_way_of_adding_to_the_stream_wakes_an_idle_reader() {
    let (journal, reader) = journal_with(Targets::REPLICAS);
    let additions: [&dyn Fn(); 6] = [
        &|| _ = set(&journal, 0, b"opens the intake"),
        &|| _ = set(&journal, 0, b"goes to a lane"),
        &|| _ = set(&journal, 0, &[0; MAX_UNIT_BYTES]),
        &|| journal.record_deletion(1, b"k"),
        &|| journal.broadcast(&["PING"]),
        &|| journal.forward(b"*1\r\n$4\r\nPING\r\n", 0, &mut Effects::default()),
    ];
    let (reader, mut bytes) = (reader.unwrap(), Vec::new());
    for add in additions {
        let mut read = pin!(reader.read(&mut bytes));
        assert_eq!(read.as_mut().now_or_never(), None);
        add();
        assert_eq!(read.now_or_never(), Some(Some(())));
    }
}

#[test]
fn lanes_and_the_backlog_stay_bounded_while_nobody_reads() {
    let (journal, reader) = journal_with(Targets::REPLICAS);
    let limits = BacklogLimits { kept_bytes: 100_000, max_lag_bytes: 200_000 };
    journal.reconfigure(|state| state.stream.limits = limits);
    let mut rng = Rng::with_seed(1);
    for _ in 0..5000 {
        let len = if rng.u16(..1000) == 0 { 4 * FULL_BYTES } else { rng.usize(..500) };
        let end = set(&journal, 0, &vec![0; len]).stream;
        let (start, collected) = journal.state.lock().stream.report().kept.unwrap();
        assert!(end - collected < FULL_BYTES as u64);
        assert!(collected - start < 2 * limits.max_lag_bytes);
    }
    assert_eq!(reader.unwrap().lag(), None);
}

#[test]
fn a_replica_logs_its_own_writes_among_its_primarys_and_passes_on_only_the_latter() {
    let (journal, _) = journal_with(Targets::all());
    journal.follow();
    let (mut effects, mut expected) = (Effects::default(), Vec::new());
    for _ in 0..2 {
        journal.record_deletion(1, b"a");
        journal.record_deletion(1, b"b");
        effects.push(2, [&b"DEL"[..], b"c"]);
        journal.forward(b"as it came", 7, &mut effects);
        for line in ["SELECT 1", "UNLINK a", "UNLINK b", "SELECT 2", "DEL c"] {
            write_request(&mut expected, line.split(' ').map(str::as_bytes));
        }
    }
    let mut log = Output::default();
    log.take_log(&journal);
    assert_eq!(log.bytes, expected);
    assert_eq!(journal.history().map(|it| (it.offset, it.db)), Some((20, 7)));
}

#[test]
fn a_log_and_a_stream_in_different_databases_each_select_for_themselves() {
    let (journal, _reader) = journal_with(Targets::all());
    set(&journal, 0, b"v");
    let mut effects = Effects::default();
    effects.targets = Targets::LOG;
    effects.push(1, [&b"FLUSHDB"[..]]);
    journal.commit(&mut effects);
    let (before, after) = (journal.commit(&mut Effects::default()), set(&journal, 1, b"v"));
    assert_eq!((after.log - before.log, after.stream - before.stream), (27, 23 + 27));
}

#[test]
fn receipts_follow_a_replacement_of_the_data_and_the_end_of_the_log() {
    let (journal, _) = journal_with(Targets::all());
    let two = || [(); 2].map(|()| set(&journal, 0, b"v"));
    let before = two();
    journal.note_data_replaced();
    assert!(before.iter().all(|&receipt| journal.is_void(receipt)));
    let after = two();
    assert!(after.iter().all(|&receipt| !journal.is_void(receipt) && receipt.stream == 0));
    assert!(journal.is_on());
    journal.stop_log();
    assert!(!journal.is_on() && two().iter().all(|receipt| receipt.is_blank()));
    assert_eq!(journal.log_end(), after[1].log);
}
