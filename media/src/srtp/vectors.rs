//! The vectors of RFC 3711 and RFC 7714, which start from session keys.

use std::io::Write;

use aes::Aes128Enc;
use aes::cipher::KeyInit;
use ring::aead::{AES_128_GCM, AES_256_GCM, LessSafeKey, UnboundKey};
use serde_json::Value;

use super::cipher::{Counter, Gcm};
use super::mac::Mac;
use super::*;

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn salt(value: &Value) -> u128 {
    u128::from_be_bytes(*[bytes(value), vec![0; 4]].concat().first_chunk().unwrap())
}

fn counter_mode(key: &Value, session_salt: &Value, authentication: &[u8]) -> Cipher {
    let (aes, mac) = (Aes128Enc::new_from_slice(&bytes(key)).unwrap(), Mac::new(authentication.try_into().unwrap()));
    Cipher::Counter(Counter { aes, mac, salt: salt(session_salt) })
}

/// The keystream, and then the tag.
fn sealed_zeros(cipher: &Cipher, length: usize) -> Vec<u8> {
    let mut packet = vec![0; length];
    cipher.seal_rtp(&mut packet, 0, 0, 0, 0);
    packet
}

fn check_packet(vector: &Value) {
    let (key, plain, protected) = (bytes(&vector["session_key"]), bytes(&vector["plain"]), bytes(&vector["protected"]));
    let key = UnboundKey::new(if key.len() == 16 { &AES_128_GCM } else { &AES_256_GCM }, &key).unwrap();
    let cipher = <Cipher>::Gcm(Gcm { key: LessSafeKey::new(key), salt: salt(&vector["session_salt"]) });
    let (mut sealed, mut opened, ssrc) = (plain.clone(), protected.clone(), rtp::sender(&plain).unwrap());
    let length = if let Some(index) = vector["srtcp_index"].as_u64() {
        cipher.seal_rtcp(&mut sealed, 0, ssrc, index as u32);
        cipher.open_rtcp(&mut opened, ssrc).filter(|&(_, found)| found == index).unwrap().0
    } else {
        let index = rtp::parse(&plain).unwrap().0.sequence.into();
        cipher.seal_rtp(&mut sealed, 0, HEADER_LEN, ssrc, index);
        cipher.open_rtp(&mut opened, HEADER_LEN, ssrc, index).unwrap()
    };
    assert_eq!(opened[..length], plain);
    // We always encrypt.
    assert_eq!(sealed == protected, vector["encrypted"] != false);
}

#[test]
fn every_vector_of_the_rfcs_passes() {
    let Ok(file) = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data/crypto-vectors.json")) else {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "the vectors are missing, and CI may not skip");
        return writeln!(std::io::stderr(), "skipped: crypto-vectors.json is missing").unwrap();
    };
    let (file, mut checked) = (serde_json::from_slice::<Value>(&file).unwrap(), 0);
    for vector in file["vectors"].as_array().unwrap() {
        match vector["kind"].as_str().unwrap() {
            "aes-cm-keystream" => {
                let stream =
                    sealed_zeros(&counter_mode(&vector["session_key"], &vector["session_salt"], &[0; 20]), 1 << 20);
                for block in vector["blocks"].as_array().unwrap() {
                    assert_eq!(
                        stream[16 * block["index"].as_u64().unwrap() as usize..][..16],
                        bytes(&block["keystream"])
                    );
                }
            }
            "srtp-key-derivation" => {
                let master = [bytes(&vector["master_key"]), bytes(&vector["master_salt"])].concat();
                let derived =
                    Cipher::derive(&MasterKey::new("AES_CM_128_HMAC_SHA1_80", &master).unwrap(), Protocol::Rtp);
                let published =
                    counter_mode(&vector["cipher_key"], &vector["cipher_salt"], &bytes(&vector["auth_key"]));
                assert_eq!(sealed_zeros(&derived, 32), sealed_zeros(&published, 32));
            }
            "srtp-packet" | "srtcp-packet" if vector["session_key"].is_string() => check_packet(vector),
            _ => continue,
        }
        checked += 1;
    }
    assert_eq!(checked, 8);
}
