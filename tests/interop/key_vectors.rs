//! The published vectors of ECCSI, SAKKE, MIKEY-SAKKE and TS 33.180.

use base64::prelude::*;
use keys::{Certificate, Identity, Key, Purpose, eccsi, sakke};
use serde_json::Value;

use crate::vectors::{self, list, number, text, unhex};

const NTP_EPOCH: i64 = 2_208_988_800;

fn array<const N: usize>(value: &Value) -> [u8; N] {
    let bytes = unhex(value);
    [vec![0; N - bytes.len()], bytes].concat().try_into().unwrap()
}

fn word(value: &Value) -> u32 {
    u32::from_be_bytes(array(value))
}

fn identity(kms: &Value, uri: &str) -> Identity {
    let (period, offset) = (number(&kms["key_period"]), number(&kms["key_offset"]));
    let certificate = Certificate::new(
        text(&kms["kms_uri"]),
        period,
        offset,
        &unhex(&kms["pub_enc_key"]),
        &unhex(&kms["pub_auth_key"]),
    )
    .unwrap();
    let user = list(&kms["users"]).iter().find(|user| user["uri"] == uri).unwrap();
    let (period, [rsk, ssk, pvt]) =
        (number(&user["period_number"]), ["rsk", "ssk", "pvt"].map(|name| unhex(&user[name])));
    assert_eq!(certificate.uid(uri, period), array(&user["uid"]));
    assert!(certificate.key_set(uri, period + 1, [&rsk, &ssk, &pvt]).is_err());
    Identity { sets: vec![certificate.key_set(uri, period, [&rsk, &ssk, &pvt]).unwrap()], certificate, uri: uri.into() }
}

fn check_eccsi(vector: &Value) {
    let (master, [id, message]) =
        (eccsi::MasterSecret::new(&array(&vector["ksak"])), ["identity", "message"].map(|name| unhex(&vector[name])));
    let (public, key) = (master.public_key(), master.signing_key(&id, &array(&vector["v"])));
    assert_eq!(
        (public.to_bytes(), key.token(), *key.secret()),
        (array(&vector["kpak"]), array(&vector["pvt"]), array(&vector["ssk"]))
    );
    assert_eq!(key.sign(&message, &array(&vector["j"])), Ok(array(&vector["signature"])));
    assert_eq!(public.verify(&id, &message, &array(&vector["signature"])), Ok(()));
    let mut signature: [u8; 129] = array(&vector["signature"]);
    signature[128] ^= 1;
    assert_eq!(public.verify(&id, &message, &signature), Err(keys::Error::OffCurve));
}

fn check_sakke(vector: &Value) {
    let (master, id, key) =
        (sakke::MasterSecret::new(&unhex(&vector["master_secret"])), unhex(&vector["identity"]), array(&vector["ssv"]));
    let (public, receiving, data) =
        (master.public_key().unwrap(), master.receiver_key(&id).unwrap(), array(&vector["encapsulated"]));
    assert_eq!((public.to_bytes(), *receiving.to_bytes()), (array(&vector["kms_public_key"]), array(&vector["rsk"])));
    assert_eq!([public.encapsulate(&key, &id), master.encapsulate(&key, &id)], [Ok(data); 2]);
    assert_eq!(*receiving.decapsulate(&data, &id, &public).unwrap(), key);
}

fn check_message(vector: &Value, kms: &Value) {
    let (id, receiver) = (word(&vector["key_id"]), identity(kms, text(&vector["responder"])));
    let purpose = [Purpose::Group, Purpose::PrivateCall, Purpose::ClientServer][id as usize >> 28];
    let opened = receiver.open(&BASE64_STANDARD.decode(text(&vector["message_base64"])).unwrap(), purpose).unwrap();
    assert_eq!(opened.key, Key::new(id, &array(&vector["key"]), &unhex(&vector["rand"])));
    assert_eq!(opened.time + NTP_EPOCH, number::<i64>(&vector["ntp_seconds"]));
    assert!(opened.is_from(&receiver.certificate, text(&vector["initiator"])));
}

#[test]
fn every_vector_of_keys_passes() {
    let Some(file) = vectors::load("data/crypto-vectors.json") else { return };
    let all = list(&file["vectors"]);
    for vector in all {
        let master = || [unhex(&vector["master_key"]), unhex(&vector["master_salt"])].concat();
        println!("{}", vector["id"]);
        match text(&vector["kind"]) {
            // `srtp_vectors` has those that start from master keys, and the media crate the rest.
            "aes-cm-keystream" | "srtp-key-derivation" | "srtp-packet" | "srtcp-packet" => {}
            "eccsi" => check_eccsi(vector),
            "sakke" => check_sakke(vector),
            "sakke-parameters" => {
                // With a master secret of 1, the public key is the base point. The vector above uses p, q and g.
                let base = sakke::MasterSecret::new(&[1]).public_key().unwrap().to_bytes();
                assert_eq!(base[1..], [unhex(&vector["px"]), unhex(&vector["py"])].concat());
                assert!(sakke::MasterSecret::new(&unhex(&vector["q"])).public_key().is_err());
            }
            "uid" => {
                let [period, offset, number] =
                    ["key_period", "key_offset", "period_number"].map(|name| number(&vector[name]));
                assert_eq!(
                    keys::uid(text(&vector["uri"]), text(&vector["kms_uri"]), period, offset, number),
                    array(&vector["uid"])
                );
            }
            "group-key-derivation" => {
                let key = Key::new(word(&vector["gmk_id"]), &array(&vector["gmk"]), &unhex(&vector["rand"]));
                assert_eq!(key.user_id(text(&vector["uri"])), word(&vector["guk_id"]));
                assert_eq!(key.of_talker(word(&vector["guk_id"]))[..], master());
            }
            "mikey-key-derivation" => {
                let key = Key::new(0, &array(&vector["tgk"]), &unhex(&vector["rand"]));
                assert_eq!(key.srtp(number(&vector["cs_id"]), word(&vector["csb_id"]))[..], master());
            }
            "kms-key-sets" => list(&vector["users"]).iter().for_each(|user| drop(identity(vector, text(&user["uri"])))),
            "mikey-i-message" => check_message(vector, all.iter().find(|kms| kms["id"] == vector["keys"]).unwrap()),
            other => panic!("nothing checks a vector of the kind {other}"),
        }
    }
}
