//! Diameter's messages and AVPs (RFC 6733 §3 and §4).

use std::net::IpAddr;

use anyhow::{Context, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};

const HEADER: usize = 20;
const MAX_LENGTH: usize = 65_536;
const VENDOR_BIT: u8 = 0x80;
const MANDATORY_BIT: u8 = 0x40;
pub(crate) const REQUEST: u8 = 0x80;
pub(crate) const PROXIABLE: u8 = 0x40;
pub(crate) const ERROR: u8 = 0x20;

/// A kind of AVP.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Name {
    pub code: u32,
    /// 0 for none.
    pub vendor: u32,
    pub is_mandatory: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Avp {
    name: Name,
    data: Bytes,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Avps(pub Vec<Avp>);

#[derive(Clone, Debug, Default)]
pub(crate) struct Message {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub avps: Avps,
}

impl Name {
    pub(crate) const fn new(code: u32, vendor: u32) -> Self {
        Self { code, vendor, is_mandatory: true }
    }

    pub(crate) const fn optional(self) -> Self {
        Self { is_mandatory: false, ..self }
    }

    pub(crate) fn bytes(self, data: impl AsRef<[u8]>) -> Avp {
        Avp { name: self, data: Bytes::copy_from_slice(data.as_ref()) }
    }

    pub(crate) fn number(self, number: impl Into<u32>) -> Avp {
        self.bytes(number.into().to_be_bytes())
    }

    pub(crate) fn address(self, ip: IpAddr) -> Avp {
        match ip {
            IpAddr::V4(ip) => self.bytes([&[0, 1][..], &ip.octets()].concat()),
            IpAddr::V6(ip) => self.bytes([&[0, 2][..], &ip.octets()].concat()),
        }
    }

    pub(crate) fn group(self, avps: impl IntoIterator<Item = Avp>) -> Avp {
        Avp { name: self, data: Avps(avps.into_iter().collect()).encode().into() }
    }
}

impl Avps {
    pub(crate) fn all(&self, name: Name) -> impl Iterator<Item = &Avp> {
        self.0.iter().filter(move |avp| (avp.name.code, avp.name.vendor) == (name.code, name.vendor))
    }

    pub(crate) fn numbers(&self, name: Name) -> impl Iterator<Item = u32> {
        self.all(name).filter_map(|avp| Some(u32::from_be_bytes(avp.data[..].try_into().ok()?)))
    }

    pub(crate) fn number(&self, name: Name) -> Option<u32> {
        self.numbers(name).next()
    }

    pub(crate) fn text(&self, name: Name) -> Option<&str> {
        std::str::from_utf8(&self.all(name).next()?.data).ok()
    }

    pub(crate) fn data(&self, name: Name) -> impl Iterator<Item = &[u8]> {
        self.all(name).map(|avp| &avp.data[..])
    }

    pub(crate) fn address(&self, name: Name) -> Option<IpAddr> {
        match self.data(name).next()? {
            [0, 1, ip @ ..] => <[u8; 4]>::try_from(ip).ok().map(IpAddr::from),
            [0, 2, ip @ ..] => <[u8; 16]>::try_from(ip).ok().map(IpAddr::from),
            _ => None,
        }
    }

    pub(crate) fn groups(&self, name: Name) -> impl Iterator<Item = Self> {
        self.all(name).filter_map(|avp| Self::parse(avp.data.clone()))
    }

    fn parse(mut bytes: Bytes) -> Option<Self> {
        let mut avps = Vec::new();
        while !bytes.is_empty() {
            let (code, word) = (bytes.try_get_u32().ok()?, bytes.try_get_u32().ok()?);
            let (flags, has_vendor) = ((word >> 24) as u8, (word >> 24) as u8 & VENDOR_BIT != 0);
            let vendor = if has_vendor { bytes.try_get_u32().ok()? } else { 0 };
            let length = (word as usize & 0xff_ffff).checked_sub(if has_vendor { 12 } else { 8 })?;
            let data = (length <= bytes.len()).then(|| bytes.split_to(length))?;
            bytes.advance((length.next_multiple_of(4) - length).min(bytes.len()));
            avps.push(Avp { name: Name { code, vendor, is_mandatory: flags & MANDATORY_BIT != 0 }, data });
        }
        Some(Self(avps))
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for Avp { name, data } in &self.0 {
            let (vendor_bit, head) = if name.vendor == 0 { (0, 8) } else { (VENDOR_BIT, 12) };
            bytes.put_u32(name.code);
            bytes.put_u8(vendor_bit | (u8::from(name.is_mandatory) * MANDATORY_BIT));
            bytes.put_uint((head + data.len()) as u64, 3);
            bytes.put_slice(&name.vendor.to_be_bytes()[..head - 8]);
            bytes.put_slice(data);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        bytes
    }
}

impl Message {
    /// Takes the first from a stream's bytes, once it is whole.
    pub(crate) fn take(stream: &mut BytesMut) -> anyhow::Result<Option<Self>> {
        let Ok(word) = (&stream[..]).try_get_u32() else { return Ok(None) };
        let length = word as usize & 0xff_ffff;
        ensure!(word >> 24 == 1 && (HEADER..=MAX_LENGTH).contains(&length), "what it sends is not Diameter");
        if stream.len() < length {
            return Ok(None);
        }
        let mut bytes = stream.split_to(length).freeze().slice(4..);
        Ok(Some(Self {
            flags: bytes.get_u8(),
            command: bytes.get_uint(3) as u32,
            application: bytes.get_u32(),
            hop_by_hop: bytes.get_u32(),
            end_to_end: bytes.get_u32(),
            avps: Avps::parse(bytes).context("it has sent a broken AVP")?,
        }))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let avps = self.avps.encode();
        let (first, second) = (1 << 24 | (HEADER + avps.len()) as u32, u32::from(self.flags) << 24 | self.command);
        let header = [first, second, self.application, self.hop_by_hop, self.end_to_end];
        header.into_iter().flat_map(u32::to_be_bytes).chain(avps).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const OUTER: Name = Name::new(517, 10415);
    const INNER: Name = Name::new(263, 0);

    fn sample() -> Vec<u8> {
        let avps = Avps(vec![OUTER.group([INNER.bytes("abcde"), OUTER.optional().number(7_u8)]), INNER.bytes("")]);
        Message { flags: REQUEST, command: 265, application: 9, hop_by_hop: 1, end_to_end: 2, avps }.encode()
    }

    #[test]
    fn a_message_is_taken_once_its_last_byte_has_come() {
        let (mut stream, mut taken) = (BytesMut::new(), Vec::new());
        for byte in [sample(), sample()].concat() {
            stream.put_u8(byte);
            taken.extend(Message::take(&mut stream).unwrap());
        }
        assert_eq!(Vec::from_iter(taken.iter().map(Message::encode)), [sample(), sample()]);
        let group = taken[0].avps.groups(OUTER).next().unwrap();
        assert_eq!((group.text(INNER), group.number(OUTER)), (Some("abcde"), Some(7)));
    }

    #[test]
    fn a_damaged_message_is_refused_or_read_within_its_bounds() {
        let (mut random, mut refused) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..20_000 {
            let mut bytes = BytesMut::from(&sample()[..]);
            (0..2).for_each(|_| bytes[random.random_range(0..sample().len())] = random.random());
            match Message::take(&mut bytes) {
                Ok(message) => message.iter().for_each(|it| assert!(it.avps.groups(OUTER).count() <= 2)),
                Err(_) => refused += 1,
            }
        }
        assert!(refused > 1000, "{refused}");
    }
}
