//! Requests, globs and configuration files.

use std::fs;

use crate::{
    acl::{Acl, write_users},
    commands::TABLE,
    config::{Config, SETTINGS},
    glob::{Glob, reference},
    resp::{Batch, Limits, Parser},
};

/// The same requests come out, however the bytes are cut up.
pub fn requests(input: &[u8]) {
    let Some((&first, input)) = input.split_first() else { return };
    let limits =
        Limits { max_bulk_bytes: 1 << 20, max_request_bytes: 1 << 20, authenticated: first < 200 };
    let parse = |piece: usize| {
        let (mut parser, mut found, mut start) = (Parser::default(), Vec::new(), 0);
        for end in (1..=input.len().div_ceil(piece)).map(|count| input.len().min(count * piece)) {
            while let Some(request) = parser.parse(&input[start..end], limits).transpose() {
                let Ok(request) = request else { return (found, request.err()) };
                found.push(request.args.iter().map(Vec::from).collect::<Vec<_>>());
                start += request.len;
            }
        }
        (found, None)
    };
    let (whole, mut batch) = (parse(input.len().max(1)), Batch::default());
    assert_eq!(parse(usize::from(first % 16) + 1), whole);
    batch.fill(input);
    let batched: Vec<Vec<_>> =
        batch.all(input).map(|args| args.iter().map(Vec::from).collect()).collect();
    assert!(!limits.authenticated || whole.0.starts_with(&batched));
}

pub fn request_seeds() -> Vec<Vec<u8>> {
    [
        "\x01*2\r\n$3\r\nGET\r\n$1\r\nk\r\n*0\r\n*1\r\n$0\r\n\r\n",
        "\x05SET \"a\\x41\\n\" 'b\\''\r\n\nGET / HTTP/1.1\r\n",
    ]
    .map(Vec::from)
    .into()
}

/// The input is a pattern, a line break and a name.
pub fn globs(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == b'\n');
    let (pattern, name) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let glob = Glob::new(pattern);
    let matches = glob.matches(name);
    assert!(
        !matches || (name.starts_with(glob.prefix()) && glob.literal().is_none_or(|it| it == name))
    );
    // The reference takes exponential time.
    if name.len() <= 24 && pattern.iter().filter(|&&byte| byte == b'*').count() <= 4 {
        assert_eq!(matches, reference::matches(pattern, name));
    }
}

pub fn glob_seeds() -> Vec<Vec<u8>> {
    ["user:*:[a-c]?\\*\nuser:1:bx*", "*ab*[^x\\]]*c\nzabyc", "a\na"].map(Vec::from).into()
}

/// What a file gives, users and all, can be written out and read again.
pub fn config(input: &[u8]) {
    let letters: Vec<u8> =
        input.iter().filter(|&&byte| byte != 0).map(u8::to_ascii_lowercase).collect();
    let names_a_file = |word: &str| memchr::memmem::find(&letters, word.as_bytes()).is_some();
    if ["include", "aclfile"].into_iter().any(names_a_file) {
        return;
    }
    let file = tempfile::NamedTempFile::new().expect("there is a temporary directory");
    let read = |text: &[u8]| {
        fs::write(&file, text).expect("the file can be written");
        let config = Config::from_args([file.path()]).ok()?;
        Some((write_users(&Acl::new(&TABLE.catalog, &config).ok()?.all()), config))
    };
    let Some((users, config)) = read(input) else { return };
    fs::write(&file, "").expect("the file can be written");
    let text = config.rewritten(file.path(), &users).expect("an empty file can be rewritten");
    let (users_again, again) = read(&text).expect("a rewritten file is valid");
    assert_eq!(users_again, users);
    for setting in SETTINGS.iter().filter(|setting| setting.is_live()) {
        assert_eq!(setting.get(&again), setting.get(&config), "{}", setting.name);
    }
}

pub fn config_seeds() -> Vec<Vec<u8>> {
    let defaults = Config::default();
    let lines = SETTINGS.chunks(6).map(|some| some.iter().map(|it| it.lines(&defaults)).collect());
    let users = "user a on >x ~k* %R~r &c +@all -get +select|0 (+set ~s)\nuser default off\n";
    let utf16 =
        "\u{feff}port 1\r\nsave 1 2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    lines.map(String::into_bytes).chain([users.into(), utf16]).collect()
}
