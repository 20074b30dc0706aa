//! What a KMS answers, written and read (TS 33.180 annex D.3).

use anyhow::{Context, anyhow};
use base64::prelude::*;
use keys::{Certificate, Identity, KeySet};
use sip::body::xml::{self, Node, Writer};
use zeroize::Zeroizing;

use crate::store::{now, time_text};

const KEYS: [&str; 3] = ["UserDecryptKey", "UserSigningKeySSK", "UserPubTokenPVT"];
const VERSION: [(&str, &str); 1] = [("Version", "1.0.0")];

pub(crate) enum Message<'a> {
    Init,
    /// There are no other domains' certificates.
    CertificateCache,
    Keys(&'a Identity),
}

/// `request` is the URL that was asked for.
pub(crate) fn write(certificate: &Certificate, user: &str, request: &str, message: Message) -> bytes::Bytes {
    let attributes = [
        ("xmlns", "urn:3gpp:ns:mcsecKMSInterface:1.0"),
        ("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance"),
        VERSION[0],
    ];
    let content = |xml: &mut Writer| {
        for (name, text) in [
            ("UserUri", user),
            ("KmsUri", &certificate.kms_uri),
            ("Time", &time_text(now())),
            ("ClientReqUrl", request),
        ] {
            xml.value(name, text);
        }
        xml.element("KmsMessage", &[], |xml| match message {
            Message::Init => xml.element("KmsInit", &VERSION, |xml| write_certificate(xml, certificate)),
            Message::CertificateCache => xml.empty("KmsCertCache", &[VERSION[0], ("CacheNum", "0")]),
            Message::Keys(identity) => xml.element("KmsKeyProv", &VERSION, |xml| {
                identity.sets.iter().for_each(|set| write_set(xml, identity, set))
            }),
        });
    };
    Writer::document("application/xml", "KmsResponse", &attributes, content).body
}

fn write_certificate(xml: &mut Writer, certificate: &Certificate) {
    xml.element("KmsCertificate", &[("Version", "1.1.0"), ("Role", "Root")], |xml| {
        xml.value("KmsUri", &certificate.kms_uri);
        xml.value("UserIdFormat", 2);
        xml.value("UserKeyPeriod", certificate.period);
        xml.value("UserKeyOffset", certificate.offset);
        xml.value("PubEncKey", hex::encode_upper(certificate.encryption.to_bytes()));
        xml.value("PubAuthKey", hex::encode_upper(certificate.authentication.to_bytes()));
        xml.value("ParameterSet", 1);
    });
}

fn write_set(xml: &mut Writer, Identity { certificate, uri, .. }: &Identity, set: &KeySet) {
    xml.element("KmsKeySet", &[("Version", "1.1.0")], |xml| {
        xml.value("KmsUri", &certificate.kms_uri);
        xml.value("UserUri", uri);
        xml.value("UserID", BASE64_STANDARD.encode(certificate.uid(uri, set.period)));
        xml.value("ValidFrom", time_text(certificate.start_of(set.period) * 1000));
        xml.value("ValidTo", time_text(certificate.start_of(set.period + 1) * 1000 - 1000));
        xml.value("KeyPeriodNo", set.period);
        for (name, key) in
            KEYS.into_iter().zip([&set.receiving.to_bytes()[..], &*set.signing.secret(), &set.signing.token()])
        {
            xml.element(name, &[("xsi:type", "KeyContentType")], |xml| {
                xml.content(&Zeroizing::new(hex::encode_upper(key)))
            });
        }
    });
}

fn bytes(node: Node, name: &'static str) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    xml::elements(node, name)
        .find_map(xml::value)
        .and_then(|text| hex::decode(text).ok())
        .map(Into::into)
        .with_context(|| format!("{name} is missing or no hex"))
}

fn number(node: Node, name: &'static str) -> anyhow::Result<u64> {
    xml::text(node, name).and_then(|text| text.parse().ok()).with_context(|| format!("{name} is missing or no number"))
}

pub(crate) fn read_certificate(body: &[u8]) -> anyhow::Result<Certificate> {
    xml::read(body, "KmsResponse", |root| {
        let node = xml::elements(root, "KmsCertificate").next().context("the KMS has sent no certificate")?;
        let (uri, period, offset) = (
            xml::text(node, "KmsUri").unwrap_or_default(),
            number(node, "UserKeyPeriod")?,
            number(node, "UserKeyOffset")?,
        );
        Ok(Certificate::new(&uri, period, offset, &bytes(node, "PubEncKey")?, &bytes(node, "PubAuthKey")?)?)
    })?
}

/// Each key set is checked against the certificate, which takes a pairing.
pub(crate) fn read_identity(certificate: Certificate, body: &[u8]) -> anyhow::Result<Identity> {
    xml::read(body, "KmsResponse", |root| {
        let uri = xml::text(root, "UserUri").ok_or_else(|| anyhow!("the KMS names no user"))?;
        let set = |node| {
            let [receiving, signing, token] = KEYS.map(|name| bytes(node, name));
            anyhow::Ok(certificate.key_set(&uri, number(node, "KeyPeriodNo")?, [&receiving?, &signing?, &token?])?)
        };
        Ok(Identity { sets: xml::elements(root, "KmsKeySet").map(set).collect::<Result<_, _>>()?, certificate, uri })
    })?
}
