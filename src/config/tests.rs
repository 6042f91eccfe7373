use std::fs;

use super::*;

fn get(config: &Config, name: &str) -> String {
    String::from_utf8(Setting::find(name.as_bytes()).unwrap().get(config)).unwrap()
}

fn from_file(contents: impl AsRef<[u8]>, options: &[&str]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    let path = file.path().to_str().unwrap();
    Config::from_args([path].iter().chain(options))
        .map_err(|error| error.to_string().replace(path, "FILE"))
}

#[test]
fn options_override_the_file() {
    let options = ["--port", "2", "--bind", "::1", "-10.0.0.1", "--hz=20", "--databases 3"];
    let config = from_file("port 1\nshards 5\n", &options).unwrap();
    let values = ["port", "shards", "bind", "hz", "databases"].map(|name| get(&config, name));
    assert_eq!(values, ["2", "5", "::1 -10.0.0.1", "20", "3"]);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text =
        "# café\n\n  PORT\t7000\nrequirepass \"a é\"\nproto-max-bulk-len 1GB\nprotected-mode No";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{FEFF}{text}");
    let forms = [
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        [b"# caf\xE9\n", text.as_bytes()].concat(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        marked.into(),
    ];
    for form in forms {
        let config = from_file(form, &[]).unwrap();
        let values = ["port", "requirepass", "proto-max-bulk-len", "protected-mode"];
        assert_eq!(values.map(|name| get(&config, name)), ["7000", "a é", "1073741824", "no"]);
    }
}

#[test]
fn includes_are_read_in_place_and_cannot_loop() {
    let included = tempfile::NamedTempFile::new().unwrap();
    let include = format!("include {}\n", included.path().display());
    fs::write(&included, "port 2\nhz 2\n").unwrap();
    let config = from_file(format!("port 1\n{include}hz 3\n"), &[]).unwrap();
    assert_eq!((config.port, config.hz), (2, 3));

    fs::write(&included, &include).unwrap();
    assert!(from_file(&include, &[]).err().unwrap().contains("nests too deeply"));
}

#[test]
fn a_bad_setting_is_named_with_its_place() {
    let cases: &[(&str, &[&str], &str)] = &[
        ("\nprot 1", &[], "FILE, line 2: unknown setting 'prot'; did you mean 'port'?"),
        ("xyzzy 1", &[], "FILE, line 1: unknown setting 'xyzzy'"),
        ("port 1 2", &[], "FILE, line 1: bad 'port': it takes one value"),
        ("requirepass \"a", &[], "FILE, line 1: unbalanced quotes"),
        ("save 60", &[], "FILE, line 1: bad 'save': Invalid save parameters"),
        ("dbfilename ../x", &[], "FILE, line 1: bad 'dbfilename': it must be a name, not a path"),
        ("port 1\0", &[], "FILE: is not text in UTF-8 or UTF-16"),
        ("", &["--port"], "command line: bad 'port': a value is missing"),
        (
            "",
            &["--shards", "0"],
            "command line: bad 'shards': argument must be between 1 and 128 inclusive",
        ),
        ("", &["7000"], "command line: expected --name before '7000'"),
    ];
    for (contents, options, message) in cases {
        assert_eq!(from_file(contents, options).err().as_deref(), Some(*message));
    }
}

#[test]
fn settings_without_effect_are_noted() {
    let ignored = |contents| from_file(contents, &[]).unwrap().ignored;
    assert_eq!(ignored("io-threads 9\nio-threads 3\ntimeout 5"), ["io-threads"]);
    assert_eq!(ignored("timeout 9"), [""; 0]);
}

#[test]
fn every_setting_reads_back_what_it_prints() {
    let defaults = Config::default();
    for setting in SETTINGS.iter() {
        let mut config = Config::default();
        setting.set_at_start(&mut config, &setting.get(&defaults)).unwrap();
        assert_eq!(setting.get(&config), setting.get(&defaults), "{}", setting.name);
    }
}

#[test]
fn save_lines_replace_the_defaults_and_add_up() {
    let rules = |contents| Setting::find(b"save").unwrap().get(&from_file(contents, &[]).unwrap());
    assert_eq!(rules(""), b"3600 1 300 100 60 10000");
    assert_eq!(rules("save 900 1\nsave 300 10"), b"900 1 300 10");
    assert_eq!(rules("save 900 1\nsave ''"), b"");
    assert_eq!(rules("save ''\nsave 5 6"), b"5 6");
}

#[test]
fn compression_and_defragmentation_are_on_until_they_are_set() {
    let names = [
        "rdbcompression",
        "activedefrag",
        "active-defrag-ignore-bytes",
        "active-defrag-threshold-lower",
        "active-defrag-cycle-max",
    ];
    assert_eq!(names.map(|it| get(&Config::default(), it)), ["yes", "yes", "8388608", "10", "75"]);
    let values = ["no", "no", "1024", "0", "99"];
    let lines = names.iter().zip(values).map(|(name, value)| format!("{name} {value}\n"));
    let config = from_file(String::from_iter(lines), &[]).unwrap();
    assert_eq!(names.map(|it| get(&config, it)), values);
    assert_eq!(config.ignored, [""; 0]);
    assert!(from_file("active-defrag-cycle-max 100", &[]).is_err());
}

#[test]
fn the_memory_for_clients_is_a_size_or_a_share() {
    let cases = [
        ("0", "1gb", "0", 0),
        ("0%", "1gb", "0", 0),
        ("1mb", "0", "1048576", 1 << 20),
        ("1", "0", "1", 128 << 10),
        ("25%", "1gb", "25%", 256 << 20),
        ("25%", "0", "25%", 0),
    ];
    for (value, whole, shown, bytes) in cases {
        let config = from_file("", &["--maxmemory-clients", value, "--maxmemory", whole]).unwrap();
        assert_eq!(
            (&*get(&config, "maxmemory-clients"), config.max_client_bytes()),
            (shown, bytes)
        );
    }
}
