//! The master secrets. Every identity's keys and every group key follow from one seed, so nothing else is stored.

use zeroize::Zeroizing;

use crate::hash::{first, mac};
use crate::{Certificate, Error, Identity, Key, KeySet, Letter, eccsi, mikey, sakke};

/// What it derives from a seed is a stored format, and never changes.
pub struct Kms {
    pub certificate: Certificate,
    seed: Zeroizing<[u8; 32]>,
    encryption: sakke::MasterSecret,
    authentication: eccsi::MasterSecret,
}

impl Kms {
    /// `period` is not 0.
    pub fn new(seed: &[u8; 32], kms_uri: &str, period: u64) -> Result<Self, Error> {
        let wide = Zeroizing::new([0, 1, 2, 3].map(|block| *mac(seed, &[b"z", &[block]])));
        let (encryption, authentication) =
            (sakke::MasterSecret::new(wide.as_flattened()), eccsi::MasterSecret::new(&mac(seed, &[b"a"])));
        let public = (encryption.public_key()?.to_bytes(), authentication.public_key().to_bytes());
        let certificate = Certificate::new(kms_uri, period, 0, &public.0, &public.1)?;
        Ok(Self { certificate, seed: Zeroizing::new(*seed), encryption, authentication })
    }

    pub fn identity(&self, uri: &str, periods: impl IntoIterator<Item = u64>) -> Result<Identity, Error> {
        let set = |period| {
            let uid = self.certificate.uid(uri, period);
            Ok(KeySet { period, receiving: self.encryption.receiver_key(&uid)?, signing: self.signing_key(&uid) })
        };
        Ok(Identity {
            certificate: self.certificate.clone(),
            uri: uri.into(),
            sets: periods.into_iter().map(set).collect::<Result<_, _>>()?,
        })
    }

    pub fn group_key(&self, group: &str, id: u32) -> Key {
        let [secret, rand] = [b"g", b"r"].map(|part| mac(&*self.seed, &[part, &id.to_be_bytes(), group.as_bytes()]));
        Key::new(id, &first(&secret), &rand[..16])
    }

    /// An I_MESSAGE, as `Identity::seal` would make it for the sender.
    pub fn seal(&self, sender: &str, letter: &Letter) -> Result<Vec<u8>, Error> {
        mikey::write([&self.certificate; 2], (sender, &self.signer(sender, letter)), letter, |uid| {
            self.encryption.encapsulate(&letter.key.secret, uid)
        })
    }

    /// The same for an identity of another KMS.
    pub fn seal_abroad(&self, sender: &str, letter: &Letter, theirs: &Certificate) -> Result<Vec<u8>, Error> {
        mikey::write([&self.certificate, theirs], (sender, &self.signer(sender, letter)), letter, |uid| {
            theirs.encryption.encapsulate(&letter.key.secret, uid)
        })
    }

    fn signer(&self, sender: &str, letter: &Letter) -> eccsi::SigningKey {
        self.signing_key(&self.certificate.uid(sender, self.certificate.period_at(letter.time)))
    }

    fn signing_key(&self, uid: &[u8]) -> eccsi::SigningKey {
        self.authentication.signing_key(uid, &mac(&*self.seed, &[b"v", uid]))
    }
}
