//! SHA-1, by which scripts are named.

/// In lower-case hex.
pub type Sha = [u8; 40];

pub fn sha_of(text: &[u8]) -> Sha {
    let digest = sha1_smol::Sha1::from(text).digest().bytes();
    std::array::from_fn(|at| {
        let shift = if at % 2 == 0 { 4 } else { 0 };
        b"0123456789abcdef"[usize::from(digest[at / 2] >> shift & 0xF)]
    })
}

pub fn parse_sha(text: &[u8]) -> Option<Sha> {
    Sha::try_from(text).ok().map(|sha| sha.map(|digit| digit.to_ascii_lowercase()))
}
