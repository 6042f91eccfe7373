//! A user, and the rules that change one.

use std::{
    iter,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use super::selector::{Defaults, Denial, Rights, SYNTAX, Selector};
use crate::{
    pubsub::Kind,
    resp::Args,
    spec::{Catalog, Spec},
};

pub const DEFAULT_USER: &str = "default";
pub const UNMATCHED: &str = "Unmatched parenthesis in acl selector";

/// A rule that cannot be applied.
pub struct BadRule {
    pub rule: Vec<u8>,
    pub problem: &'static str,
}

#[derive(Clone)]
pub struct User {
    pub name: Arc<str>,
    /// Tells it from an earlier user of the same name. The default user's is 0.
    pub id: u64,
    /// Nothing that it sends needs a check.
    pub is_unrestricted: bool,
    is_on: bool,
    takes_any_password: bool,
    /// Every payload is checked all the same. Tools expect to read the flag back.
    skips_sanitizing: bool,
    /// SHA-256, in hexadecimal.
    pub password_hashes: Vec<String>,
    /// The first is made by the rules that stand outside parentheses.
    pub selectors: Vec<Selector>,
}

impl User {
    /// It is off, and may do nothing.
    pub fn new(name: &[u8], defaults: Defaults) -> Result<Self, &'static str> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);

        let is_plain = |name: &&str| !name.chars().any(|it| it.is_whitespace() || it.is_control());
        let name = str::from_utf8(name).ok().filter(is_plain);
        let name = name.ok_or("Usernames can't contain spaces or null characters")?;
        Ok(Self {
            name: name.into(),
            id: if name == DEFAULT_USER { 0 } else { LAST_ID.fetch_add(1, Ordering::Relaxed) + 1 },
            is_unrestricted: false,
            is_on: false,
            takes_any_password: false,
            skips_sanitizing: false,
            password_hashes: Vec::new(),
            selectors: vec![Selector::new(defaults)],
        })
    }

    /// The default user as it is when no rule names it. An empty password is none.
    pub fn almighty(catalog: &'static Catalog, password: &[u8]) -> Self {
        let defaults = Defaults { catalog, has_all_channels: true };
        let user = Self::new(DEFAULT_USER.as_bytes(), defaults).ok();
        let rules = ["on", "~*", "+@all"].map(str::as_bytes);
        let mut user =
            user.and_then(|it| it.changed(rules, defaults).ok()).expect("the rules are valid");
        user.require(password);
        user
    }

    /// Takes away every right.
    pub fn strip(&mut self) {
        (self.is_unrestricted, self.selectors) = (false, vec![self.selectors[0].blank()]);
    }

    /// Makes this the only password. An empty one is none.
    pub fn require(&mut self, password: &[u8]) {
        self.takes_any_password = password.is_empty();
        self.password_hashes = Vec::from_iter((!password.is_empty()).then(|| hash(password)));
    }

    /// A selector's rules may be spread over several words.
    pub fn changed<'a>(
        mut self,
        words: impl IntoIterator<Item = &'a [u8]>,
        defaults: Defaults,
    ) -> Result<Self, BadRule> {
        let mut words = words.into_iter();
        while let Some(mut rule) = words.next().map(<[u8]>::to_vec) {
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let Some(word) = words.next() else {
                    return Err(BadRule { rule, problem: UNMATCHED });
                };
                rule.extend([b" ", word].concat());
            }
            self.apply(&rule, defaults).map_err(|problem| BadRule { rule, problem })?;
        }
        self.is_unrestricted = self.selectors[0].is_unrestricted();
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], defaults: Defaults) -> Result<(), &'static str> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_on = true,
            b"off" => self.is_on = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.require(b""),
            b"resetpass" => (self.takes_any_password, self.password_hashes) = (false, Vec::new()),
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self { id: self.id, ..Self::new(self.name.as_bytes(), defaults)? },
            [b'>', ..] => self.add_password(hash(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(&hash(&rule[1..]))?,
            [b'!', ..] => self.remove_password(&parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(defaults);
                let mut rules = rule[1..rule.len() - 1].split(u8::is_ascii_whitespace);
                rules.try_for_each(
                    |rule| if rule.is_empty() { Ok(()) } else { selector.apply(rule) },
                )?;
                self.selectors.push(selector);
            }
            _ => self.selectors.first_mut().ok_or(SYNTAX)?.apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.takes_any_password = false;
        if !self.password_hashes.contains(&hash) {
            self.password_hashes.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), &'static str> {
        let missing = "The password you are trying to remove from the user does not exist";
        let at = self.password_hashes.iter().position(|it| it == hash).ok_or(missing)?;
        self.password_hashes.remove(at);
        Ok(())
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    pub fn admits_anyone(&self) -> bool {
        self.is_on && self.takes_any_password
    }

    /// It takes as long whichever part of the password is right.
    pub fn admits(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let matches = self.password_hashes.iter().map(|it| it.as_bytes().ct_eq(given.as_bytes()));
        let is_right = matches.fold(Choice::from(0), |any, this| any | this);
        self.is_on && (self.takes_any_password || is_right.into())
    }

    pub fn check<'a>(&self, command: &'static Spec, args: Args<'a>) -> Result<(), Denial<'a>> {
        let Err(mut told) = self.selectors[0].check(command, args) else { return Ok(()) };
        for selector in &self.selectors[1..] {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(denial) if denial.reason > told.reason => told = denial,
                Err(_) => {}
            }
        }
        Err(told)
    }

    pub fn may_listen(&self, kind: Kind, name: &[u8]) -> bool {
        self.selectors.iter().any(|selector| selector.has_channel(kind, name))
    }

    /// For a request that comes upon keys which it does not name: the patterns of those to which
    /// it has `rights`, or `None` for every key.
    pub fn reach(
        &self,
        command: &'static Spec,
        args: Args<'_>,
        rights: Rights,
    ) -> Option<Vec<Vec<u8>>> {
        if self.is_unrestricted {
            return None;
        }
        let selectors = self.selectors.iter().filter(|it| it.check(command, args).is_ok());
        selectors
            .map(|it| it.key_patterns(rights))
            .collect::<Option<Vec<_>>>()
            .map(|it| it.concat())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let sanitizing =
            if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        let switch = if self.is_on { "on" } else { "off" };
        iter::once(switch)
            .chain(self.takes_any_password.then_some("nopass"))
            .chain([sanitizing])
            .collect()
    }

    /// `user`, its name, and the rules that make it from nothing.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let plain = ["user", &self.name].into_iter().chain(self.flags()).map(Vec::from);
        let passwords = self.password_hashes.iter().map(|hash| format!("#{hash}").into());
        let enclose =
            |selector: &Selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat();
        let others = self.selectors[1..].iter().map(enclose);
        plain.chain(passwords).chain(self.selectors[0].rules()).chain(others).collect()
    }
}

fn hash(password: &[u8]) -> String {
    digest(&SHA256, password).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_hash(text: &[u8]) -> Result<String, &'static str> {
    let is_hash = text.len() == 64 && text.iter().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
    is_hash.then(|| String::from_utf8_lossy(text).into_owned()).ok_or(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
    )
}
