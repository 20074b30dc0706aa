//! libsrtp's reference packets, which cover key derivation too.

use media::rtp;
use media::srtp::{Keys, MasterKey, Protection};

use crate::vectors::{self, list, number, text, unhex};

#[test]
fn reference_packets_are_sealed_and_opened_in_both_suites() {
    let Some(file) = vectors::load("data/crypto-vectors.json") else { return };
    for id in ["libsrtp-cm-srtp", "libsrtp-cm-srtcp", "libsrtp-gcm-srtp", "libsrtp-gcm-srtcp"] {
        let vector = list(&file["vectors"]).iter().find(|vector| vector["id"] == id).expect(id);
        let key_and_salt = [unhex(&vector["master_key"]), unhex(&vector["master_salt"])].concat();
        let key = MasterKey::new(text(&vector["suite"]), &key_and_salt).unwrap();
        let mut protection = Protection::default();
        protection.set_keys(Some(Keys { ours: key.clone(), theirs: key }));

        let (plain, mut protected, mut sealed) = (unhex(&vector["plain"]), unhex(&vector["protected"]), Vec::new());
        if vector["kind"] == "srtp-packet" {
            let (header, payload) = rtp::parse(&plain).unwrap();
            protection.write_rtp(&header, number(&vector["roc"]), payload, &mut sealed);
            assert_eq!(protection.open_rtp(&mut protected), Ok((header, payload)), "{id}");
        } else {
            protection.write_rtcp(&mut sealed, |out| out.extend(&plain));
            assert_eq!(protection.open_rtcp(&mut protected), Ok(&plain[..]), "{id}");
        }
        assert_eq!(hex::encode(sealed), text(&vector["protected"]), "{id}");
    }
}
