//! A blocking client that adds nothing to what it is told to send.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, TcpStream},
};

use super::{PATIENCE, Value, wait_until};

pub struct Client(BufReader<TcpStream>);

pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args {
        bytes.extend(format!("${}\r\n", arg.as_ref().len()).bytes());
        bytes.extend(arg.as_ref());
        bytes.extend(b"\r\n");
    }
    bytes
}

/// A field of a line of CLIENT LIST, or the empty string.
pub fn client_field<'a>(line: &'a str, name: &str) -> &'a str {
    let value = line.split_whitespace().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_default()
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::with_capacity(1 << 16, stream)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> Value {
        self.try_receive().unwrap()
    }

    pub fn try_receive(&mut self) -> io::Result<Value> {
        Value::read(&mut self.0)
    }

    /// Dropping it may close it later: a child that another test is spawning has the socket for a moment.
    pub fn hang_up(self) {
        self.socket().shutdown(Shutdown::Both).unwrap();
    }

    /// It does not wait.
    pub fn has_reply(&mut self) -> bool {
        self.socket().set_nonblocking(true).unwrap();
        let has_reply = self.0.fill_buf().is_ok();
        self.socket().set_nonblocking(false).unwrap();
        has_reply
    }

    /// Waits for the server to close the connection or to send more.
    pub fn is_closed(&mut self) -> bool {
        match self.0.fill_buf() {
            Ok(rest) => rest.is_empty(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    /// Sends an inline command, which has redis-cli's quoting.
    #[track_caller]
    pub fn call(&mut self, line: impl AsRef<str>) -> Value {
        self.try_call(line).unwrap()
    }

    pub fn try_call(&mut self, line: impl AsRef<str>) -> io::Result<Value> {
        self.socket().write_all(format!("{}\r\n", line.as_ref()).as_bytes())?;
        self.try_receive()
    }

    #[track_caller]
    pub fn call_with(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        self.send(encode(args));
        self.receive()
    }

    #[track_caller]
    pub fn check(&mut self, line: impl AsRef<str>, expected: &str) {
        assert_eq!(self.call(&line).to_string(), expected, "{}", line.as_ref());
    }

    /// Pipelines commands of plain words, none of which may fail.
    #[track_caller]
    pub fn load(&mut self, lines: impl IntoIterator<Item = String>) {
        let mut lines = lines.into_iter().peekable();
        while lines.peek().is_some() {
            let encode = |line: String| encode(&line.split(' ').collect::<Vec<_>>());
            let batch: Vec<Vec<u8>> = lines.by_ref().take(2000).map(encode).collect();
            self.send(batch.concat());
            for _ in &batch {
                let reply = self.receive();
                assert!(!matches!(reply, Value::Error(_)), "{reply}");
            }
        }
    }

    /// One call of a scan, such as `SSCAN key`: the next cursor, and the values.
    #[track_caller]
    pub fn page(&mut self, command: &str, cursor: u64, options: &str) -> (u64, Vec<String>) {
        let reply = self.call(format!("{command} {cursor} {options}"));
        (reply.items()[0].text().parse().unwrap(), reply.items()[1].texts())
    }

    /// The pages of a whole scan.
    #[track_caller]
    pub fn walk(&mut self, command: &str, options: &str) -> Vec<Vec<String>> {
        let (mut cursor, mut pages) = (0, Vec::new());
        loop {
            let (next, page) = self.page(command, cursor, options);
            pages.push(page);
            cursor = next;
            if cursor == 0 {
                return pages;
            }
        }
    }

    /// A field of INFO, or the empty string.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let text = self.call("INFO").text();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        wait_until(&format!("{field} is {value}"), || self.info(field) == value);
    }

    /// Sends `line` from `waiter`, and waits until this client sees that one counted as blocked.
    #[track_caller]
    pub fn see_blocked(&mut self, mut waiter: Self, line: &str) -> Self {
        let blocked = self.info_number("blocked_clients") + 1;
        waiter.send(format!("{line}\r\n"));
        self.wait_for_info("blocked_clients", &blocked.to_string());
        waiter
    }

    /// What CLIENT LIST says of one client, which is nothing once that has gone.
    #[track_caller]
    pub fn client_line(&mut self, id: i64) -> String {
        self.call(format!("CLIENT LIST ID {id}")).text()
    }

    /// Waits until no save or rewrite is running or due.
    pub fn wait_for_jobs(&mut self) {
        let jobs = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        wait_until("the jobs are done", || {
            let info = self.call("INFO persistence").text();
            jobs.iter().all(|job| info.contains(&format!("{job}:0")))
        });
    }

    /// Waits until this replica has all that `primary` has written.
    pub fn catch_up_with(&mut self, primary: &mut Self) {
        let fields = ["master_replid", "master_repl_offset"];
        wait_until("the replica has caught up", || {
            self.info("master_link_status") == "up"
                && fields.map(|field| self.info(field)) == fields.map(|field| primary.info(field))
        });
    }

    #[track_caller]
    pub fn check_error(&mut self, line: impl AsRef<str>, start: &str) {
        let reply = self.call(&line);
        assert!(reply.to_string().starts_with(&format!("-{start}")), "{}: {reply}", line.as_ref());
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().unwrap_or_else(|_| panic!("INFO has no number {field}"))
    }
}
