use der::{
    Decode, Encode,
    asn1::{AnyRef, BitStringRef},
};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, SigningKey,
};
use rustls::{pki_types::UnixTime, server::danger::ClientCertVerifier};

use super::*;

type Party = CertifiedIssuer<'static, KeyPair>;
type Change = fn(&mut CertificateParams);

fn authority(params: &mut CertificateParams) {
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
}

fn party(name: &str, issuer: Option<&Party>, changes: &[Change]) -> Party {
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::CommonName, name);
    changes.iter().for_each(|change| change(&mut params));
    match issuer {
        Some(issuer) => CertifiedIssuer::signed_by(params, key, issuer).unwrap(),
        None => CertifiedIssuer::self_signed(params, key).unwrap(),
    }
}

/// The same certificate without its version and extensions, signed again.
fn version_1(party: &Party, signer: &Party) -> Vec<u8> {
    let parts = Vec::<AnyRef<'_>>::from_der(party.der()).unwrap();
    let body = parts[0].decode_as::<Vec<AnyRef<'_>>>().unwrap()[1..7].to_vec().to_der().unwrap();
    let signature = signer.key().sign(&body).unwrap();
    let signature = BitStringRef::from_bytes(&signature).unwrap().to_der().unwrap();
    let [body, signature] = [&body, &signature].map(|it| AnyRef::from_der(it).unwrap());
    vec![body, parts[1], signature].to_der().unwrap()
}

fn verdict(trusted: &Party, leaf: &[u8], intermediates: &[&[u8]]) -> String {
    let mut store = RootCertStore::empty();
    store.add(trusted.der().clone()).unwrap();
    let intermediates: Vec<_> = intermediates.iter().map(|&it| it.into()).collect();
    let verifier = Verifier::new(&store.into(), ClientCertificate::Required);
    match verifier.verify_client_cert(&leaf.into(), &intermediates, UnixTime::now()) {
        Ok(_) => "accepted".to_owned(),
        Err(error) => error.to_string().replace("invalid peer certificate: ", ""),
    }
}

const EXPIRED: Change = |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1);

#[test]
fn version_1_is_checked_as_version_3_is() {
    let [root, impostor] = [(); 2].map(|()| party("root", None, &[authority]));
    let middle = party("middle", Some(&root), &[authority]);
    let made_by = |issuer, changes| version_1(&party("leaf", Some(issuer), changes), issuer);
    assert_eq!(verdict(&root, &made_by(&root, &[]), &[]), "accepted");
    assert_eq!(verdict(&root, &made_by(&middle, &[]), &[middle.der()]), "accepted");
    assert_eq!(verdict(&root, &made_by(&middle, &[]), &[]), "UnknownIssuer");
    assert_eq!(verdict(&root, &made_by(&impostor, &[]), &[]), "BadSignature");
    assert_eq!(verdict(&root, &made_by(&root, &[EXPIRED]), &[]), "Expired");
}

#[test]
fn a_certificate_that_is_no_authority_vouches_for_nothing() {
    let root = party("root", None, &[authority]);
    let user = party("user", Some(&root), &[]);
    let (old_user, child) = (version_1(&user, &root), party("child", Some(&user), &[authority]));
    let stand_in = leaf::Leaf::new(&old_user[..].into()).certificate.to_vec();
    for issuer in [user.der(), &old_user[..], &stand_in] {
        for leaf in [child.der(), &version_1(&child, &user)[..]] {
            assert_ne!(verdict(&root, leaf, &[issuer]), "accepted");
        }
    }
    assert_eq!(verdict(&root, &stand_in, &[]), "BadSignature");
}

#[test]
fn an_authority_may_show_its_own_certificate() {
    let for_servers: Change =
        |it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let cases: [(&[Change], _); 3] = [
        (&[authority], "accepted"),
        (&[authority, EXPIRED], "Expired"),
        (&[authority, for_servers], "InvalidPurpose"),
    ];
    for (changes, expected) in cases {
        let [own, impostor] = [(); 2].map(|()| party("own", None, changes));
        assert_eq!(verdict(&own, own.der(), &[]), expected);
        assert_ne!(verdict(&own, impostor.der(), &[impostor.der()]), "accepted");
    }
}

#[test]
fn no_flipped_bit_goes_unnoticed() {
    let root = party("root", None, &[authority]);
    for sound in [root.der().to_vec(), version_1(&party("leaf", Some(&root), &[]), &root)] {
        for bit in 0..8 * sound.len() {
            let mut damaged = sound.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_ne!(verdict(&root, &damaged, &[]), "accepted", "bit {bit}");
        }
    }
}
